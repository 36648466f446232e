"""A raster of whole numbers that names no classes, such as another program's mask."""

from contextlib import ExitStack
from functools import cached_property

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable, LabelClass
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.reader import LabelKeys
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support import limits
from rsseg_tf.support.remote.remote_file import InputPath

MOST_CLASSES = 32  # with more values, they number objects
ROUGH = 0.5  # the share of pixels unlike their neighbour, beyond which many values are an image
LARGEST = 1 << 23  # of an object's number


class UnnamedMap:
    """Each value is called by its number. In a mask of objects, 0 is the background."""

    def __init__(self, stack: ExitStack, path: InputPath, values: list[int] | None = None) -> None:
        """With the `values` from an earlier reading, the raster is not searched for them."""
        self.grid = Grid.of(stack.enter_context(open_raster(path)))
        self._keys = LabelKeys(stack, path, self.grid)
        self.values = self._found(path) if values is None else values

    def _found(self, path: InputPath) -> list[int]:
        refusal = InputError(f"{path}: does not name its classes; give them with --classes")
        if self._keys.colours:
            raise refusal
        found, changes = set[int](), 0
        for box in self.grid.box.strips(1 << 19):
            values = self._values(box)
            fresh = values[:, 1:][values[:, 1:] != values[:, :-1]]
            changes += len(fresh)
            found.update(np.union1d(values[:, 0], fresh).tolist())
        found.discard(-1)
        is_rough = len(found) > MOST_CLASSES and changes > ROUGH * self.grid.box.area
        if is_rough or not all(0 <= value < LARGEST for value in found):
            raise refusal
        return sorted(found)

    @cached_property
    def is_mask(self) -> bool:
        """A class has many regions, and an object has one."""
        from skimage.measure import label as connected  # slow to load

        others, scattered = set(self.values) - {0}, set[int]()
        if not 1 < len(others) <= MOST_CLASSES:
            return True
        for values in map(self._values, self.grid.box.strips()):
            _, firsts = np.unique(connected(values, -1), return_index=True)
            own, regions = np.unique(values.ravel()[firsts], return_counts=True)
            scattered.update(own[regions > 1].tolist())
        return 2 * len(scattered - {0}) < len(others)

    def _values(self, box: Box) -> np.ndarray:
        """Return -1 for nodata."""
        values, valid = self._keys.read(box)
        return np.where(valid & (values != self._keys.nodata), values.astype(np.int64), -1)

    @property
    def kept(self) -> list[int]:
        return [value for value in self.values if value or not self.is_mask]

    @property
    def table(self) -> ClassTable | None:
        """The values as classes, unless they are too many."""
        if len(values := sorted({0, *self.values})) > limits.CLASSES:
            return None
        entries = (LabelClass(name=str(value), value=value) for value in values)
        return ClassTable.model_construct(classes=tuple(entries))

    def indices(self, box: Box) -> np.ndarray:
        """Return indices into `table`."""
        values = self._values(box)
        indices = np.searchsorted(sorted({0, *self.values}), values)
        return np.where(values < 0, IGNORE, indices).astype(np.uint8)

    def numbered(self, box: Box) -> np.ndarray:
        """Return numbered labels of one class, without the background."""
        values = self._values(box)
        return np.where(values > 0, values * NUMBER, IGNORE).astype(np.uint32)
