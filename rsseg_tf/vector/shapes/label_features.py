"""The features that a label file has for one image, in that image's coordinates."""

from dataclasses import dataclass, field

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_head
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.coordinates import from_pixels, onto_image, search_box, upright
from rsseg_tf.vector.shapes.layers import Features, open_layer
from rsseg_tf.vector.shapes.points import Points

BLANK_BYTES = 16


@dataclass
class LabelFeatures:
    shapes: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    values: list[str | None] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    fields: list[str] | None = None  # the labelling tools name each shape's class
    misses: str | None = None  # what to say if none of them is on the image
    says_empty: bool = False  # whether the file states that no object is there, beside its own
    in_pixels: bool = False  # whether they were drawn on this very picture
    by_index: bool = False  # whether whole numbers name pixels, and not the corners between them
    points: Points = field(default_factory=Points.joined)  # that `counted_features` takes out
    doubts: list[Finding] = field(default_factory=list)

    def keep(self, chosen: np.ndarray) -> None:
        self.shapes = self.shapes[chosen]
        self.values = [self.values[index] for index in np.flatnonzero(chosen)]


def is_blank(path: InputPath) -> bool:
    """Whether a file holds nothing, as scripts write one for an image without objects."""
    is_short = path.is_file() and path.stat().st_size <= BLANK_BYTES
    return is_short and read_head(path, BLANK_BYTES).strip() in ("", "[]", "{}", '""')


def label_features(label: VectorLabel, grid: Grid, margin: float = 0) -> LabelFeatures:
    """Read the features that lie on the image or within `margin` pixels, and maybe others."""
    path = label.path
    if label.missing_is_empty and not path.exists():
        return LabelFeatures(says_empty=True)
    if exported := read_annotation_file(path):
        if label.missing_is_empty and not exported.lists(label.image or ""):
            return LabelFeatures(says_empty=True)
        drawing = exported.drawing_of(label.image or "")
        if drawing.shape not in (None, grid.box.shape):
            raise InputError(
                f"{path}: was drawn on a picture of {Grid(*drawing.shape).size_text}, but "
                f"{drawing.name.name} is {grid.size_text}; use the image that was labelled"
            )
        found = exported.features(drawing, grid.box.shape, label.field)
        result = _of(found, from_pixels(found.shapes, grid))
        result.says_empty, result.in_pixels = exported.kind == "YOLO", True
    else:
        result = _of_layer(label, grid, margin)
    if label.geometry and len(result.shapes):
        result.keep((shapely.get_dimensions(result.shapes) == 0) == (label.geometry == "points"))
        result.misses = result.misses if len(result.shapes) else None
    return result


def _of(found: Features, shapes: np.ndarray) -> LabelFeatures:
    return LabelFeatures(shapes, found.values, list(found.notes))


def _of_layer(label: VectorLabel, grid: Grid, margin: float) -> LabelFeatures:
    frame = Grid(*grid.box.shape) if label.in_pixels else grid
    layer = open_layer(label.path, label.layer, label.encoding).on(frame)
    if label.image_field:
        found = layer.read_for(label.image or "", label.image_field, label.field)
    else:
        found = layer.read(label.field, search_box(frame, layer.crs, margin))
    placed = onto_image(found.shapes, layer.crs, frame, label.path)
    shapes = upright(placed, frame)
    result = _of(found, from_pixels(shapes, grid) if label.in_pixels else shapes)
    result.fields, result.in_pixels = layer.fields, label.in_pixels
    if not frame.is_georeferenced and shapes is placed:
        result.by_index = not (shapely.get_coordinates(shapes) % 1).any()
    # A file without features says that there are no objects, as on many SpaceNet tiles.
    is_empty = not len(shapes) if label.image_field else layer.is_empty
    result.says_empty = is_empty and (len(label.used_by) < 2 or bool(label.image_field))
    if not is_empty:
        place = f"in {grid.ground_crs}" if grid.ground_crs else "which has no CRS"
        system = "pixels" if label.in_pixels else layer.crs or "no CRS"
        result.misses = (
            f"no shape (in {system}) overlaps the image ({place}); check the file and its CRS, "
            "and that x and y are not swapped. Columns and rows need `in_pixels: true` on the label"
        )
    return result
