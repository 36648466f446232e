"""Writing the polygons of a map, with their classes and areas."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.legends import polygon_style
from rsseg_tf.vector.fields import FIELDS
from rsseg_tf.vector.polygons.areas import ground_areas
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.writing.layer_file import LayerFile


class PolygonFile(LayerFile):
    """Each polygon has `class`, `class_index`, `area`, and the `more` fields of the given types."""

    def __init__(
        self,
        stack: ExitStack,
        target: Path,
        table: ClassTable,
        indices: list[int],
        more: Mapping[str, type] | None = None,
    ) -> None:
        """`indices` are the classes that it may hold."""
        fields = dict(zip(FIELDS, (object, np.int32, float), strict=True)) | dict(more or {})
        super().__init__(stack, target, "Polygon", fields, polygon_style(table, indices))
        self._names = np.array(table.names, object)

    def write(
        self,
        shapes: np.ndarray,
        indices: np.ndarray,
        more: Sequence[np.ndarray] = (),
        least: float = 0,
        names: np.ndarray | None = None,
    ) -> None:
        """Add the polygons, in columns and rows, that have at least the area `least`.

        `names` take the place of those of their classes.
        """
        assert self._grid is not None
        areas = ground_areas(shapes, self._grid)
        if (kept := areas >= least * (1 - 1e-9)).any():
            names = self._names[indices] if names is None else names
            columns = [own[kept] for own in (names, indices, areas, *more)]
            self.add(placed(shapes[kept], self._grid), columns)
