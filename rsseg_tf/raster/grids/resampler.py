"""The same ground in another number of pixels. A pixel's value never depends on the window."""

import math
from dataclasses import dataclass

import numpy as np

from rsseg_tf.raster.grids.boxes import Box

SOURCE_PIXELS = 1 << 21  # that are read at once


def _taps(source: int, target: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for some target pixels along one axis, their source pixels and weights.

    Shrinking averages over the area of each pixel. Enlarging interpolates linearly.
    """
    own, ratio = np.arange(start, stop)[:, None], source / target
    if source >= target:  # in whole numbers, so that no sliver of a neighbour counts
        indices = own * source // target + np.arange(math.ceil(ratio) + 1)
        ends = np.minimum((indices + 1) * target, (own + 1) * source)
        weights = np.maximum(ends - np.maximum(indices * target, own * source), 0) / source
    else:
        centres = (own + 0.5) * ratio - 0.5
        indices = np.floor(centres).astype(int) + np.arange(2)
        weights = 1 - np.abs(indices - centres)
    indices = np.where(weights > 0, indices, indices[:, :1])
    return np.clip(indices, 0, source - 1), weights.astype(np.float32)


def _down(plane: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Resample the first axis. A sparse matrix is no faster, and SciPy is slow to import."""
    plane, indices = np.ascontiguousarray(plane), indices - indices.min()
    result = plane[indices[:, 0]] * weights[:, :1]
    for tap in np.flatnonzero(weights[:, 1:].any(0)) + 1:
        result += plane[indices[:, tap]] * weights[:, tap, None]
    return result


@dataclass(frozen=True)
class Resampler:
    """From a raster of the shape `source` to one of the shape `target`."""

    source: tuple[int, int]
    target: tuple[int, int]

    def _axes(self, box: Box) -> list[tuple[np.ndarray, np.ndarray]]:
        return [_taps(self.source[a], self.target[a], box[a], box[a + 2]) for a in (0, 1)]

    def needs(self, box: Box) -> Box:
        """Return the source pixels that decide a box of the target."""
        (rows, _), (columns, _) = self._axes(box)
        return Box(int(rows.min()), int(columns.min()), int(rows.max()) + 1, int(columns.max()) + 1)

    def covering(self, box: Box) -> Box:
        """Return the box of the target that covers a box of the source."""
        (height, width), (rows, columns) = self.source, self.target
        top, left = box.top * rows // height, box.left * columns // width
        return Box(top, left, -(-box.bottom * rows // height), -(-box.right * columns // width))

    def blocks(self, box: Box) -> list[Box]:
        """Cut a box of the target into parts whose sources are of a bounded size."""
        ratio = math.prod(self.source) / math.prod(self.target)
        pixels = max(1, int(SOURCE_PIXELS / max(1, ratio)))
        width = min(box.shape[1], max(1, pixels // 32))
        return list(box.blocks(max(1, pixels // width), width))

    def __call__(self, planes: np.ndarray, box: Box, valid: np.ndarray | None = None) -> np.ndarray:
        """Return `box` as float32, from (N, H, W) `planes` that cover `needs(box)`.

        What is NaN or not `valid` has no weight, and the result is NaN where nothing has any.
        """
        down, across = self._axes(box)

        def weighted(plane: np.ndarray) -> np.ndarray:
            plane = plane if plane.itemsize <= 2 else plane.astype(np.float32, copy=False)
            if self.source[0] >= self.target[0]:  # the transposing is done on the smaller array
                return _down(_down(plane, *down).T, *across).T
            return _down(_down(plane.T, *across).T, *down)

        result = np.empty((len(planes), *box.shape), np.float32)
        gaps = None if valid is None or valid.all() else ~valid
        for index, plane in enumerate(planes):
            unknown = gaps
            if plane.dtype.kind == "f" and (holes := np.isnan(plane)).any():
                unknown = holes if gaps is None else holes | gaps
            if unknown is None:
                result[index] = weighted(plane)
                continue
            lost = weighted(unknown)
            total = np.where(lost > 0, weighted(~unknown), np.float32(1))
            with np.errstate(invalid="ignore"):
                result[index] = weighted(np.where(unknown, 0, plane)) / total
        return result

    def nearest(self, labels: np.ndarray, box: Box) -> np.ndarray:
        """Return the pixel at each centre of `box`, from `labels` that cover `needs(box)`."""
        around = self.needs(box)
        rows, columns = (
            (2 * np.arange(box[a], box[a + 2]) + 1) * self.source[a] // (2 * self.target[a])
            - around[a]
            for a in (0, 1)
        )
        return labels[rows][:, columns]
