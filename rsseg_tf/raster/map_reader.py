"""Reading a map as class indices, whichever program made it."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.raster.labels import RasterLabels
from rsseg_tf.raster.maps import stored_table
from rsseg_tf.raster.source import open_raster, reading


class MapReader:
    """One band holds indices into the class table, with 255 for nodata; RGB holds its colours.

    A map that names its classes is matched to `table` by name.
    """

    def __init__(self, stack: ExitStack, path: Path, table: ClassTable | None) -> None:
        self.path, self._raster = path, stack.enter_context(open_raster(path))
        self.grid, own = Grid.of(self._raster), stored_table(self._raster)
        if (chosen := table or own) is None:
            raise InputError(f"{path}: does not name its classes; give them with --classes")
        self.table = chosen
        if own and (strange := [name for name in own.names if name not in chosen.names]):
            raise InputError(
                f"{path}: has the classes {listing(strange)}, which are not among "
                f"{listing(chosen.names)}"
            )
        if self._raster.dtypes[0].startswith("float") and self._raster.count > 1:
            raise InputError(f"{path}: holds probabilities or an image, not a map of classes")
        self._colours = (
            RasterLabels(stack, path, chosen, self.grid) if self._raster.count > 1 else None
        )
        order = [chosen.names.index(name) for name in (own or chosen).names]
        self._count, self._index_of = len(order), np.full(256, IGNORE, np.uint8)
        self._index_of[: len(order)] = order
        self._reordered = order != list(range(len(order)))
        # Another table's value for a class means that this file may hold values, not indices.
        values = [entry.value for entry in chosen.classes]
        self._ambiguous = own is None and IGNORE in values and self._raster.nodata != IGNORE

    def read(self, box: Box) -> np.ndarray:
        if self._colours is not None:
            return self._colours.read(box)
        with reading(self.path):
            data = self._raster.read(1, window=box.window)
        if data.dtype != np.uint8 or self._raster.nodata not in (None, IGNORE, *range(self._count)):
            data = np.where((data == self._raster.nodata) | np.isnan(data), IGNORE, data)
        wrong = (data >= self._count) & ((data != IGNORE) | self._ambiguous)
        if data.dtype != np.uint8:
            wrong |= (data < 0) | (data % 1 != 0)
        if wrong.any():
            raise InputError(
                f"{self.path}: holds {listing(np.unique(data[wrong]))}, but a map holds class "
                f"indices, 0 to {self._count - 1}, and 255 for nodata"
            )
        data = data.astype(np.uint8, copy=False)
        return self._index_of[data] if self._reordered else data

    def verdict(self) -> list[str]:
        return self._colours.verdict() if self._colours else []
