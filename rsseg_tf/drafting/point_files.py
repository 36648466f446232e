"""Files of points that no dataset file describes yet: where their points lie, and of what."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely

from rsseg_tf.drafting.name_pairs import IMAGE_WORDS, LABEL_WORDS
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid, reprojected
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.label_features import is_blank
from rsseg_tf.vector.shapes.labels import STRAY
from rsseg_tf.vector.shapes.layers import Layer, holds_shapes, layer_names, name_parts, open_layer
from rsseg_tf.vector.shapes.roles import role_of

SAMPLED = 2000  # points, by which a layer is placed
SPREAD = 0.1  # of a picture, which its points must span not to be taken for degrees
FORMAT_WORDS = {"csv", "tsv", "txt", "json", "geojson", "gpkg", "shp", "shapefile", "kml", "xlsx"}
_VAGUE = {"point", "dot", "pt", "location", "position", "centre", "center", "centroid", "click"}
_VAGUE |= {"coord", "coordinate", "object", "chip", "tile", "layer", "sheet", "export", "dataset"}
_VAGUE |= {"district", "zone", "site", "part", "region", "plot", "block", "survey"}
_VAGUE |= {f"{word}s" for word in _VAGUE} | {
    "data",
    "all",
    "xy",
    "px",
    "pixel",
    "pixels",
    "final",
    "v",
}
_VAGUE |= FORMAT_WORDS | LABEL_WORDS | IMAGE_WORDS
_IMAGE_FIELD = re.compile(r"(?i)im(a?g|_)|file|photo|pic|path|tile|chip|scene|frame")


@dataclass(frozen=True)
class PointFile:
    """How a file of points is to be read."""

    name: str | None = None  # of its class, as far as its path tells
    in_pixels: bool = False
    image_field: str | None = None


def telling_name(*choices: Iterable[str]) -> str | None:
    """Return the first of some lists of words that says what the points mark."""
    names = (
        "_".join(word for word in words if word.isalpha() and word.casefold() not in _VAGUE)
        for words in choices
    )
    return next(filter(None, names), None)


def has_points(path: InputPath, layer: str | None, encoding: str | None) -> bool:
    """Whether a label file has more points than stray among polygons."""
    if is_blank(path) or not holds_shapes(path):
        return False
    if exported := read_annotation_file(path):
        kinds = [e.get("shape_type") for own in exported.drawings for e in own.entries]
        return "point" in kinds or "points" in kinds
    for own in layers_in(path, layer, encoding):
        if own.geometry.startswith(("Point", "MultiPoint")) and not own.is_empty:
            return True
        if own.geometry.startswith(("Unknown", "Geometry")):
            dimensions = shapely.get_dimensions(own.whole().shapes)
            if (dimensions == 0).sum() > STRAY * (dimensions == 2).sum():
                return True
    return False


def layers_in(path: InputPath, layer: str | None, encoding: str | None) -> Iterator[Layer]:
    names = layer_names(path)
    for name in [layer] if layer else (own for own in names if role_of(own).is_sample):
        yield open_layer(path, name, encoding)


def _sample(layer: Layer) -> np.ndarray:
    xy = shapely.get_coordinates(layer.whole().shapes)
    outermost = [*xy.argmin(0), *xy.argmax(0)] if len(xy) > SAMPLED else []
    return np.concatenate([xy[:: len(xy) // SAMPLED + 1], xy[outermost]])


def on_the_ground(layers: Sequence[Layer], grid: Grid) -> np.ndarray:
    """Return some points of the layers in the CRS of a georeferenced image, as far as they can."""
    parts = [np.empty((0, 2))]
    for layer in (own.on(grid) for own in layers):
        with suppress(*GDAL_ERRORS, ValueError):
            parts.append(reprojected(_sample(layer), layer.crs, grid.ground_crs))
    xy = np.concatenate(parts)
    return xy[np.isfinite(xy).all(1)]


def share_on(layers: Sequence[Layer], grid: Grid) -> float:
    """Return the share of the points that lie on an image, by their coordinates on the ground."""
    if not grid.is_georeferenced or not len(xy := on_the_ground(layers, grid)):
        return 0
    xy = grid.to_pixels(xy)
    return float(((xy >= 0) & (xy <= (grid.width, grid.height))).all(1).mean())


def could_be_pixels(files: Sequence[tuple[Sequence[Layer], Grid]]) -> bool:
    """Whether files that miss their images on the ground hold columns and rows, taken together.

    Degrees fit into a picture too, but into a speck of it.
    """
    parts, is_plain = [np.empty((0, 3))], not any(grid.is_georeferenced for _, grid in files)
    for layer, grid in ((layer, grid) for layers, grid in files for layer in layers):
        # GeoJSON that states no CRS is read as degrees. Any other CRS was stated.
        if not is_plain and layer.crs and layer.driver != "GeoJSON":
            return False
        try:
            xy = _sample(layer.on(Grid(*grid.box.shape)))
        except InputError:  # a table that does not name its columns
            return False
        parts.append(np.insert(xy, 2, max(grid.box.shape), 1))
    xy, sides = np.split(np.concatenate(parts), [2], 1)
    if not (inside := (xy[:, 0] >= 0) & (abs(xy) <= sides).all(1)).any():
        return False
    spread = np.ptp(xy, axis=0).max()
    is_wide = spread >= (1 if is_plain else SPREAD * sides.min()) or not (xy % 1).any()
    return bool(is_wide and (is_plain or inside.mean() > 0.5))


def are_below_axis(layers: Sequence[Layer]) -> bool:
    """Whether points were drawn where a GIS shows a picture without coordinates."""
    return sum(np.sign(_sample(layer)[:, 1]).sum() for layer in layers) < 0


def image_field(layers: Sequence[Layer], images: Iterable[InputPath]) -> str | None:
    """Return the field that names the image of each point. Numbers alone may as well be ids."""
    names, matches = {name_parts(path.name)[-1] for path in images}, {}
    for field, values in (pair for layer in layers for pair in layer.columns().items()):
        hits = {own for own in set(values) if own and name_parts(own)[-1] in names}
        if hits and (_IMAGE_FIELD.search(field) or not any(map(str.isdecimal, hits))):
            matches[field] = len(hits)
    return max(matches, key=matches.__getitem__, default=None)


def describes_images(layers: Sequence[Layer], images: Sequence[InputPath]) -> bool:
    """Whether a table has one row for each image, as a list of their places has."""
    field = image_field(layers, images)
    values = [value for layer in layers for value in layer.columns().get(field or "", ())]
    return len(values) == len(set(values)) >= len(images)
