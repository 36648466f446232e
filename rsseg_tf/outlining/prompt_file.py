"""Prompts from a vector file, a table or a labelling tool's export, with their own fields."""

import json
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.outlining.prompts import Prompt
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.annotations import drawn_layers
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, placed, search_box, upright
from rsseg_tf.vector.shapes.layers import Layer

ALONG_A_LINE = (0.5, 0.1, 0.9)  # where it is clicked, as shares of its length


class PromptFile(NamedTuple):
    prompts: list[Prompt | None]  # None for a shape that is missing or not on the image
    ids: list[str]  # what to call each in a message
    fields: dict[str, np.ndarray]
    is_turned: bool  # whether they were drawn below the x axis, as QGIS shows a plain picture

    def as_drawn(self, shapes: np.ndarray, grid: Grid) -> np.ndarray:
        """Return shapes in columns and rows where a GIS shows them over the prompts."""
        if grid.is_georeferenced:
            return placed(shapes, grid)
        return shapely.transform(shapes, lambda xy: xy * (1, -1 if self.is_turned else 1))


def read_prompts(
    path: InputPath, grid: Grid, image: InputPath, layer: str | None, encoding: str | None
) -> PromptFile:
    """At least one must lie on `image`, which has the grid `grid`."""
    if path.exists() and (exported := read_annotation_file(path)):
        found = exported.features(exported.drawing_of(pure_path(image).as_posix()), grid.box.shape)
        shapes, table, place = found.shapes, pd.DataFrame({"class": found.values}), "pixels"
        ids, is_turned = [str(number + 1) for number in range(len(shapes))], False
    else:
        layers, _ = drawn_layers(path, layer, encoding, grid)
        parts, names, tables = zip(*(_read(own, grid) for own in layers), strict=True)
        shapes, table = upright(drawn := np.concatenate(parts), grid), pd.concat(tables)
        is_turned, shapes = shapes is not drawn, into_pixels(shapes, grid)
        prefixes = [f"{own.name} " * (len(layers) > 1) for own in layers]
        ids = [f"{start}{n}" for start, own in zip(prefixes, names, strict=True) for n in own]
        place = str(layers[0].crs or "no CRS")
    seen = shapely.intersects(shapes, shapely.box(0, 0, grid.width, grid.height))
    # Degrees fall on a picture without coordinates too, but all inside one of its pixels.
    in_degrees = not grid.is_georeferenced and seen.sum() > 1
    if not seen.any() or (
        in_degrees and np.ptp(shapely.get_coordinates(shapes[seen]), 0).max() < 1
    ):
        own = f"in {grid.ground_crs}" if grid.ground_crs else "which has no CRS"
        raise InputError(
            f"{path}: none of its {len(shapes)} shape(s) (in {place}) lies on {image} ({own}); "
            "check the file and its CRS"
        )
    prompts = [_prompt(shape) if is_on else None for shape, is_on in zip(shapes, seen, strict=True)]
    return PromptFile(
        prompts, ids, {str(name): _storable(table[name]) for name in table}, is_turned
    )


def _read(layer: Layer, grid: Grid) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    found, columns = layer.read(), layer.attributes()
    report_findings(found.notes)
    shapes = found.shapes.copy()
    if around := search_box(grid, layer.crs):  # what is far away may not fit the image's CRS
        shapes[~shapely.intersects(shapely.envelope(shapes), shapely.box(*around))] = None
    if layer.driver == "table":
        columns = {name: _numbers(cells) for name, cells in columns.items()}
    assert found.ids is not None
    table = pd.DataFrame(columns, index=found.ids)
    return onto_image(shapes, layer.crs, grid, layer.path), found.ids, table


def _numbers(cells: np.ndarray) -> np.ndarray:
    """Return a table's column as numbers if that loses nothing, as it would for the id 007."""
    values = pd.to_numeric(cells, errors="coerce")
    pairs = ((cell, str(value)) for cell, value in zip(cells, values, strict=True) if cell)
    is_same = (
        cell == text or ("." in cell + text and _bare(cell) == _bare(text)) for cell, text in pairs
    )
    return values if any(cells) and all(is_same) else cells


def _bare(number: str) -> str:
    return number.rstrip("0").rstrip(".") if "." in number else number


def _storable(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "bif":
        return column.to_numpy()
    return np.array([_text(value) for value in column], object)


def _text(value: object) -> str | None:
    if isinstance(value, np.ndarray | list | dict):
        return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)
    return None if pd.isna(value) else value.hex() if isinstance(value, bytes) else str(value)


def _box(shape: shapely.Geometry) -> Prompt:
    """A box is turned where it was drawn so, or where the image's rows do not run east."""
    hull = shape.convex_hull.simplify(0.1)
    corners = shapely.get_coordinates(hull)
    is_box = len(corners) == 5 and math.dist(corners[0] + corners[2], corners[1] + corners[3]) < 1
    is_turned = is_box and hull.area < 0.9 * hull.envelope.area
    return Prompt(shape.bounds, turned=hull if is_turned else None)


def _prompt(shape: shapely.Geometry) -> Prompt:
    """An area stands for its box, points for clicks, and a line for clicks along it."""
    if shapely.get_dimensions(shape) == 2:
        return _box(shape)
    spots = []
    for part in shapely.get_parts(shapely.get_parts(shape)):
        if not part.length:
            spots.append(part.centroid)
        elif part.is_closed:  # as KML and CAD programs draw a box
            return _box(shape)
        else:
            spots += list(shapely.line_interpolate_point(part, ALONG_A_LINE, normalized=True))
    return Prompt(positive=shapely.get_coordinates(spots).tolist())
