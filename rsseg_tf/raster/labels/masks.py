"""A raster that holds one class: wherever it is not 0."""

from contextlib import ExitStack

import numpy as np

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.reader import LabelKeys
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding


def class_index(table: ClassTable, name: str, label: VectorLabel) -> int:
    if name not in table.names:
        raise InputError(f"{label.path}: {unknown('class', name, table.names)}")
    return table.names.index(name)


class MaskLabels:
    is_clean = True
    numbers = 65_521  # that its objects take; a prime, so that packed colours stay apart

    def __init__(
        self, stack: ExitStack, label: VectorLabel, table: ClassTable, grid: Grid, after: int | None
    ) -> None:
        """With `after`, instances of a class with `objects` are numbered from there on."""
        if label.burn is None:
            raise InputError(f"{label.path}: say which class this mask holds, with `burn: CLASS`")
        self._keys = LabelKeys(stack, label.path, grid)
        self._index = class_index(table, label.burn, label)
        self._fill = class_index(table, label.background, label) if label.background else IGNORE
        self._after, self._dtype = after, np.uint8 if after is None else np.uint32
        self._is_counted = label.mask == "instances" and self._index in table.object_indices

    def read(self, box: Box) -> np.ndarray:
        keys, valid = self._keys.read(box)
        if self._keys.nodata:
            valid &= keys != self._keys.nodata
        inside = (keys & 255) > 127 if self._keys.lossy else keys != 0
        own: np.ndarray | int = self._index
        if self._after is not None and self._is_counted:
            own += NUMBER * ((keys.astype(np.int64) % self.numbers + self._after + 1) % (1 << 23))
        # Transparent is the usual background of a mask, while a nodata value means not labelled.
        unknown = IGNORE if self._keys.nodata else self._fill
        return np.where(valid, np.where(inside, own, self._fill), unknown).astype(self._dtype)

    def verdict(self) -> list[Finding]:
        return []
