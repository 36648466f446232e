"""Sliding windows with tapered blending, streamed row by row.

The windows lie on one lattice for the whole scene, and are added in one order. So a region's
probabilities are the same to the last bit, however the scene is cut into regions.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product

import numpy as np

from rsseg_tf.inference.runtimes import Engine
from rsseg_tf.raster.geometry import Box, cached_rows, starts
from rsseg_tf.raster.pixels import Pixels, fill_holes
from rsseg_tf.support.parallel import ordered_map

Strip = tuple[Box, np.ndarray]
Weighted = tuple[Box, np.ndarray, np.ndarray | None]  # a window, its valid pixels, its share


def tapers(length: int, window: int, overlap: float) -> dict[int, np.ndarray]:
    """Return each window's start and weights along one axis. They add up to 1 at every pixel."""
    places = starts(length, window, max(1, round(window * (1 - overlap))))
    bell = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    total = np.zeros(max(length, window))
    for start in places:
        total[start : start + window] += bell
    return {start: (bell / total[start : start + window]).astype(np.float32) for start in places}


def weighted_softmax(logits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Turn (H, W, classes) logits into (classes, H, W) probabilities, times (H, W) weights."""
    height, width, classes = logits.shape
    planes, rows = np.empty((classes, height, width), np.float32), cached_rows(classes * width)
    for top in range(0, height, rows):
        part = planes[:, top : top + rows]
        part[:] = np.moveaxis(logits[top : top + rows], -1, 0)
        part -= part.max(0)
        np.exp(part, out=part)
        part *= weights[top : top + rows] / part.sum(0)
    return planes


@dataclass(frozen=True)
class SlidingWindow:
    engine: Engine
    classes: int
    means: Sequence[float]
    window: int
    overlap: float
    tta: bool

    def strips(
        self, pixels: Pixels, region: Box, borrow: bool = False
    ) -> Generator[Strip, None, None]:
        """Yield (classes, rows, columns) probabilities of `region` from the top; NaN is nodata.

        With `borrow`, a strip is not copied, and is good only until the next is asked for.
        """
        size, scene = self.window, pixels.grid.box
        rows, columns = (
            {
                start: weights
                for start, weights in tapers(scene[axis + 2], size, self.overlap).items()
                if region[axis] - size < start < region[axis + 2]
            }
            for axis in (0, 1)
        )
        tops, left, right = list(rows), min(columns), max(columns) + size

        def read(top: int) -> tuple[Box, np.ndarray, np.ndarray]:
            band = Box(top, left, top + size, right).clipped(scene)
            return band, *pixels.read(band)

        def weighted(task: tuple[tuple[Box, np.ndarray, np.ndarray], int]) -> Weighted:
            (band, data, valid), start = task
            box = Box(band.top, start, band.top + size, start + size).clipped(scene)
            data, valid = data[:, *box.within(band)], valid[box.within(band)]
            if not valid.any():
                return box, valid, None
            return box, valid, self._window(data, valid, np.outer(rows[band.top], columns[start]))

        # Closed here, so that no thread still reads when the caller closes the files.
        with closing(ordered_map(read, tops, 1)) as bands:
            tasks = ((band, start) for band in bands for start in columns)
            with closing(ordered_map(weighted, tasks, self.engine.threads, spare=2)) as results:
                for box, strip in self._blend(results, tops, len(columns), region):
                    yield box, strip if borrow else strip.copy()

    def _blend(
        self, results: Iterator[Weighted], tops: list[int], per_row: int, region: Box
    ) -> Iterator[Strip]:
        size = self.window
        sums = np.zeros((self.classes, size, region.shape[1]), np.float32)
        has_data = np.zeros(sums.shape[1:], bool)
        for top, following in zip(tops, [*tops[1:], tops[-1] + size], strict=True):
            held = Box(top, region.left, top + size, region.right)
            for _ in range(per_row):
                box, valid, probabilities = next(results)
                part = box.clipped(held)
                has_data[part.within(held)] = valid[part.within(box)]
                if probabilities is not None:
                    sums[:, *part.within(held)] += probabilities[:, *part.within(box)]
            # No later window reaches above `following`, so the rows before it are final.
            done = Box(top, region.left, following, region.right).clipped(region)
            if done.area:
                strip = sums[:, *done.within(held)]
                if not (known := has_data[done.within(held)]).all():
                    strip[:, ~known] = np.nan
                yield done, strip
            kept = size - (following - top)
            for plane in sums:
                plane[:kept] = plane[size - kept :]
                plane[kept:] = 0

    def _window(self, data: np.ndarray, valid: np.ndarray, weights: np.ndarray) -> np.ndarray:
        x = np.empty((self.window, self.window, len(self.means)), np.float32)
        if valid.shape != x.shape[:2]:
            x[:] = self.means
        fill_holes(data, valid, self.means, out=x[: valid.shape[0], : valid.shape[1]])
        if not self.tta:
            return weighted_softmax(self.engine.run(x[None])[0], weights)
        total = np.zeros((self.classes, *x.shape[:2]), np.float32)
        for mirror, turns in product((1, -1), range(4)):
            view = np.ascontiguousarray(np.rot90(x[::mirror], turns))
            logits = np.rot90(self.engine.run(view[None])[0], -turns)[::mirror]
            total += weighted_softmax(logits, weights / 8)
        return total


class StripBuffer:
    """Serves boxes from strips that arrive from the top. Boxes must not move back up."""

    def __init__(self, strips: Iterator[Strip]) -> None:
        self._strips, self._held = strips, list[Strip]()

    def read(self, box: Box) -> np.ndarray:
        self._held = [strip for strip in self._held if strip[0].bottom > box.top]
        while not self._held or self._held[-1][0].bottom < box.bottom:
            self._held.append(next(self._strips))
        parts = [(box.clipped(place), place, values) for place, values in self._held]
        return np.concatenate(
            [v[:, *part.within(place)] for part, place, v in parts if part.area], 1
        )
