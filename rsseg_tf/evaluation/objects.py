"""Finding a scene's true and predicted objects, as polygons in its pixels."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsseg_tf.evaluation.object_files import Predictions
from rsseg_tf.evaluation.object_matches import Matching, match
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import SAME_PLACE
from rsseg_tf.vector.polygons.outlines import SIDE, Polygonizer, Polygons
from rsseg_tf.vector.shapes.coordinates import repaired

CRUMB = 4  # pixels; a polygon's sharp corner may leave so small a piece when it is rasterised
Objects = tuple[np.ndarray, np.ndarray]  # polygons and their classes


class ObjectCounter:
    """Collects a scene's objects where pixels are scored, from the blocks that are counted.

    The predicted ones are those of a file, or else the map's regions.
    """

    side = SIDE  # of the blocks

    def __init__(self, table: ClassTable, indices: Sequence[int], has_file: bool) -> None:
        self._indices, self._has_file = indices, has_file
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
            box, np.where(scored, 0, IGNORE) if self._has_file else objects_in(guess)
        )

    def matchings(self, stored: Predictions | None) -> dict[str, Matching]:
        (true, true_classes), (predicted, classes) = _joined(self._true), _joined(self._mapped)
        if stored:
            kept = stored.is_own & (shapely.get_dimensions(stored.shapes) == 2)
            kept &= np.isin(stored.indices, self._indices)
            polygons = (
                repaired(shapely.transform(stored.shapes[kept], _snapped)),
                stored.indices[kept],
            )
            predicted, classes = _within(polygons, shapely.union_all(predicted))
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


def _snapped(xy: np.ndarray) -> np.ndarray:
    """Return corners to the pixel edges that they left by rounding, as in a file in degrees.

    Objects of whole pixels often have an IoU of just 0.5, which that would tip.
    """
    return np.where(np.abs(xy - xy.round()) < SAME_PLACE, xy.round(), xy)


def _within(objects: Objects, scored: shapely.Geometry) -> Objects:
    """Cut objects to the ground that is scored, as the true ones are."""
    shapes, indices = objects
    shapely.prepare(scored)
    crossing = ~shapely.covers(scored, shapes)
    shapes[crossing] = repaired(shapely.intersection(shapes[crossing], scored))
    kept = ~crossing | (shapely.area(shapes) > CRUMB)
    return shapes[kept], indices[kept]
