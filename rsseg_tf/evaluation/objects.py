"""Finding a scene's true and predicted objects, as polygons in its pixels."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.object_matches import Matching, match
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.polygons.outlines import SIDE, Polygonizer, Polygons
from rsseg_tf.vector.shapes.coordinates import (
    into_pixels,
    onto_image,
    repaired,
    search_box,
    upright,
)
from rsseg_tf.vector.shapes.layers import open_layer
from rsseg_tf.vector.writing.geopackage import own_layer

CRUMB = 4  # pixels; a polygon's sharp corner may leave so small a piece when it is rasterised
Objects = tuple[np.ndarray, np.ndarray]  # polygons and their classes


def object_classes(table: ClassTable, file: InputPath | None) -> list[int]:
    """Return the classes with `objects`, or if there are none, those that the file holds."""
    if file is None:
        return table.object_indices
    if "class" not in (layer := open_layer(file, own_layer(file))).fields:
        raise InputError(f"{file}: has no field `class`, as `predict --objects` writes it")
    if table.object_indices:
        return table.object_indices
    held = set(layer.read("class").values)
    return [index for index, name in enumerate(table.names) if name in held]


class ObjectCounter:
    """Collects a scene's objects where pixels are scored, from the blocks that are counted.

    The predicted ones are those of `file`, or else the map's regions.
    """

    side = SIDE  # of the blocks

    def __init__(self, table: ClassTable, indices: Sequence[int], file: InputPath | None) -> None:
        self._indices, self._file = indices, file
        marked = (
            c.model_copy(update={"objects": i in indices}) for i, c in enumerate(table.classes)
        )
        self.table = table.model_copy(update={"classes": tuple(marked)})  # to number the labels by
        self._polygonizers: dict[Box, tuple[Polygonizer, Polygonizer]] = {}
        self._true: list[Polygons] = []
        self._mapped: list[Polygons] = []  # with a file, the ground that is scored

    def add(self, part: Box, box: Box, numbered: np.ndarray, guess: np.ndarray) -> None:
        """Take the next block of a part of the scene's region."""
        scored = numbered != IGNORE

        def objects_in(labels: np.ndarray) -> np.ndarray:
            values = labels.astype(np.uint32)
            return np.where(scored & np.isin(values % NUMBER, self._indices), values, IGNORE)

        if part not in self._polygonizers:
            self._polygonizers = {part: (Polygonizer(part), Polygonizer(part))}
        true, mapped = self._polygonizers[part]
        self._true += true.add(box, objects_in(numbered))
        self._mapped += mapped.add(
            box, np.where(scored, 0, IGNORE) if self._file else objects_in(guess)
        )

    def matchings(self, scene: Scene, grid: Grid) -> dict[str, Matching]:
        (true, true_classes), (predicted, classes) = _joined(self._true), _joined(self._mapped)
        if self._file:
            stored = _read(self._file, scene, grid, self.table)
            predicted, classes = _within(stored, shapely.union_all(predicted))
        whole = shapely.area(true) > CRUMB
        return {
            self.table.names[index]: match(
                true[whole & (true_classes == index)], predicted[classes == index]
            )
            for index in self._indices
        }


def _joined(batches: Sequence[Polygons]) -> Objects:
    found = [(np.empty(0, object), np.empty(0, int)), *(batch[:2] for batch in batches)]
    shapes, indices = map(np.concatenate, zip(*found, strict=True))
    return shapes, indices


def _read(file: InputPath, scene: Scene, grid: Grid, table: ClassTable) -> Objects:
    layer = open_layer(file, own_layer(file))
    around = search_box(grid, layer.crs)
    found = layer.read("class", around)
    known = {name: index for index, name in enumerate(table.names)}
    indices = np.array([known.get(name or "", IGNORE) for name in found.values], int)
    if "scene" in layer.fields:  # scenes may overlap, or have no place at all
        scenes = layer.read("scene", around).values  # "a + b" for an object across a border
        own = np.array([scene.id in (v, *(v or "").split(" + ")) for v in scenes], bool)
        indices[~own & (own.any() or around is None)] = IGNORE
    kept = (indices != IGNORE) & (shapely.get_dimensions(found.shapes) == 2)
    shapes = upright(onto_image(found.shapes[kept], layer.crs, grid, file), grid)
    return repaired(into_pixels(shapes, grid)), indices[kept]


def _within(objects: Objects, scored: shapely.Geometry) -> Objects:
    """Cut objects to the ground that is scored, as the true ones are."""
    shapes, indices = objects
    shapely.prepare(scored)
    crossing = ~shapely.covers(scored, shapes)
    shapes[crossing] = repaired(shapely.intersection(shapes[crossing], scored))
    kept = ~crossing | (shapely.area(shapes) > CRUMB)
    return shapes[kept], indices[kept]
