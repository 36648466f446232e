"""The image at each scale, as a fixed grid of overlapping windows, so that they can be reused."""

import copy
import threading
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.outlining.network import MEAN, SIDE
from rsseg_tf.outlining.prompts import Bounds
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.image import colour_channels

STEP = 384
FINEST = -3  # the level, at which a pixel is enlarged eight times
PERCENTILES = (0.5, 99.5)  # of a window, between which values of more than 8 bits are stretched


class Window(NamedTuple):
    """At `level`, a pixel is about 2 ** level of the image's own. Bounds are in the latter."""

    level: int
    box: Box  # on the level's grid; smaller than SIDE only where that grid is
    scale: tuple[float, float]  # a pixel's exact width and height
    core: Bounds  # the cores of a level tile the image
    inner: tuple[bool, ...]  # whether the image goes on beyond its left, top, right and bottom

    @property
    def bounds(self) -> Bounds:
        (top, left, bottom, right), (x, y) = self.box, self.scale
        return left * x, top * y, right * x, bottom * y

    def to_window(self, points: np.ndarray) -> np.ndarray:
        return points / self.scale - (self.box.left, self.box.top)

    def to_image(self, points: np.ndarray) -> np.ndarray:
        return (points + np.array([self.box.left, self.box.top])) * self.scale

    def margin(self, bounds: Bounds) -> float:
        """Return how many of its pixels lie between `bounds` and its nearest inner border."""
        gaps = np.subtract(bounds, self.bounds) * (1, 1, -1, -1) / np.tile(self.scale, 2)
        return float(gaps[list(self.inner)].min(initial=SIDE))


class _Axis(NamedTuple):
    starts: np.ndarray
    cuts: np.ndarray  # between the cores, and at both ends

    @classmethod
    def of(cls, length: int) -> "_Axis":
        """The last window ends with the image."""
        starts = np.append(np.arange(0, length - SIDE, STEP), max(0, length - SIDE))
        return cls(starts, np.concatenate([[0], (starts[:-1] + starts[1:] + SIDE) / 2, [length]]))

    def meeting(self, low: float, high: float) -> range:
        first, last = (
            np.searchsorted(self.cuts[1:-1], low, "right"),
            np.searchsorted(self.cuts[1:-1], high),
        )
        return range(first, max(first, last) + 1)


class Pyramid:
    """At the last of its `levels`, one window shows all of the image. Any thread may ask."""

    def __init__(self, stack: ExitStack, like: SceneReader) -> None:
        # A copy is not prepared, which would make it unsafe for threads.
        self.native, self.region = like.native, copy.copy(like.region.outline)
        coarsest = (max(self.native.box.shape) - 1).bit_length() - (SIDE - 1).bit_length()
        self.levels = range(FINEST, max(FINEST, coarsest) + 1)
        view = replace(like.view.unresampled(), bands=None, heights=())
        # All now, as rasterio wants a file closed on the thread that opened it.
        self._readers = {
            level: SceneReader(stack, like.scene, replace(view, shrink=2.0**level))
            for level in self.levels
        }
        self._turn = threading.Lock()

    def windows(self, level: int, bounds: Bounds) -> list[Window]:
        """Return, row by row, those whose cores meet `bounds`, or else the nearest."""
        grid = self._readers[level].grid
        x, y = self.native.width / grid.width, self.native.height / grid.height
        across, down = _Axis.of(grid.width), _Axis.of(grid.height)

        def window(row: int, column: int) -> Window:
            top, left = int(down.starts[row]), int(across.starts[column])
            box = Box(top, left, top + SIDE, left + SIDE).clipped(grid.box)
            (west, east), (north, south) = across.cuts[column:][:2] * x, down.cuts[row:][:2] * y
            core = float(west), float(north), float(east), float(south)
            inner = left > 0, top > 0, box.right < grid.width, box.bottom < grid.height
            return Window(level, box, (x, y), core, inner)

        return [
            window(row, column)
            for row in down.meeting(bounds[1] / y, bounds[3] / y)
            for column in across.meeting(bounds[0] / x, bounds[2] / x)
        ]

    def around(self, level: int, bounds: Bounds) -> Window:
        """Return the window whose middle is nearest to that of `bounds`."""
        x, y = (bounds[0] + bounds[2]) / 2, (bounds[1] + bounds[3]) / 2
        return self.windows(level, (x, y, x, y))[0]

    def in_region(self, shape: shapely.Geometry) -> shapely.Geometry:
        return shape if self.region.covers(shape) else shape & self.region

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return (SIDE, SIDE, 3) colours in 8 bits, grey without data, and which have data."""
        reader = self._readers[window.level]
        with self._turn:
            data, known = reader.read(window.box)
        planes = data[list(colour_channels(reader.bands))].astype(np.float32)
        if not reader.gives_8_bits:
            planes = np.stack([_stretched(plane, known) for plane in planes])
        colours, valid = np.empty((SIDE, SIDE, 3), np.uint8), np.zeros((SIDE, SIDE), bool)
        part, pixels = window.box.within(window.box), np.moveaxis(planes, 0, -1)
        colours[:] = MEAN
        colours[part] = np.where(known[..., None] & ~np.isnan(pixels), pixels + 0.5, MEAN)
        valid[part] = known
        return colours, valid


def _stretched(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    values = plane[known & ~np.isnan(plane)]
    if not values.size:
        return plane
    low, high = np.percentile(values, PERCENTILES)
    if low == high:  # a small object on flat ground
        low, high = values.min(), values.max()
    return np.clip((plane - low) / (high - low or 1), 0, 1) * 255
