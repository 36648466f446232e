"""Sliding windows, streamed row by row.

The windows lie on one grid for the whole scene, and are added in one order. So a region's
probabilities are the same to the last bit, however the scene is cut into regions.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from rsseg_tf.inference.windows.network import Network
from rsseg_tf.inference.windows.window_grid import Span
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.raster.reading.pixels import Pixels, fill_holes
from rsseg_tf.support.parallel import ordered_map

COPIED_ROWS = 128  # at once, so that no second row of windows is held
MOST_REPEATED = 32  # pixels beyond a scene; a wider rest of a window shows its mirror image

Strip = tuple[Box, np.ndarray]
Share = tuple[Box, np.ndarray, np.ndarray | None]  # a window's part, its valid pixels, its planes


class _Window(NamedTuple):
    row: Span
    column: Span
    data: np.ndarray
    valid: np.ndarray


def network_input(
    data: np.ndarray, valid: np.ndarray, size: tuple[int, int], means: Sequence[float], fitted: bool
) -> np.ndarray:
    """Return a window of `size` from the pixels that the scene has of it."""
    x, (height, width) = np.empty((*size, len(means)), np.float32), valid.shape
    fill_holes(data, valid, means, out=x[:height, :width])
    if fitted and max(size[0] - height, size[1] - width) > MOST_REPEATED:
        beyond = ((0, size[0] - height), (0, size[1] - width), (0, 0))
        x[:] = np.pad(x[:height, :width], beyond, "symmetric")
    elif fitted:
        x[height:, :width] = x[height - 1, :width]
        x[:, width:] = x[:, width - 1 : width]
    else:
        x[height:] = x[:, width:] = means
    return x


@dataclass(frozen=True)
class SlidingWindow:
    """`spans` lays the windows along an axis of a given length.

    With `fitted`, the ground goes on where a window reaches beyond the scene.
    """

    network: Network
    means: Sequence[float]
    spans: Callable[[int], list[Span]]
    fitted: bool = False

    def strips(self, pixels: Pixels, region: Box) -> Generator[Strip, None, None]:
        """Yield (planes, rows, columns) probabilities of `region` from the top; NaN is nodata."""
        with closing(self._rows(pixels, region, decided=False)) as rows:
            for box, strip in rows:
                for part in box.blocks(COPIED_ROWS, box.shape[1]):
                    yield part, strip[:, *part.within(box)].copy()

    def labels(self, pixels: Pixels, region: Box) -> Generator[Strip, None, None]:
        """Yield the (rows, columns) most likely classes of `region` from the top."""
        # Where no windows are blended, each is decided as it comes, and no scores are held.
        decided = self.spans(pixels.grid.height)[0].weights is None
        with closing(self._rows(pixels, region, decided)) as rows:
            for box, strip in rows:
                yield (
                    box,
                    strip[0].copy() if decided else most_likely(strip[: self.network.classes]),
                )

    def _rows(self, pixels: Pixels, region: Box, decided: bool) -> Generator[Strip, None, None]:
        """Each strip is good until the next is asked for. If `decided`, it is a plane of labels."""
        scene, engine = pixels.grid.box, self.network.engine
        rows, columns = (
            [
                span
                for span in self.spans(scene[axis + 2])
                if span.last > region[axis] and span.first < region[axis + 2]
            ]
            for axis in (0, 1)
        )

        def read(row: Span) -> list[_Window]:
            boxes = [
                Box(row.start, own.start, row.start + row.size, own.start + own.size).clipped(scene)
                for own in columns
            ]
            data, valid = pixels.read(band := Box.around(boxes))
            return [
                _Window(row, column, data[:, *box.within(band)], valid[box.within(band)])
                for column, box in zip(columns, boxes, strict=True)
            ]

        score = partial(self._shares, decided=decided)
        # Closed here, so that no thread still reads when the caller closes the files.
        with closing(ordered_map(read, rows, 1)) as bands:
            windows = chain.from_iterable(bands)
            batches = iter(lambda: list(islice(windows, engine.batch)), [])
            with closing(ordered_map(score, batches, engine.threads, spare=2)) as results:
                shares = chain.from_iterable(results)
                yield from self._join(shares, rows, len(columns), region, decided)

    def _shares(self, batch: list[_Window], decided: bool) -> list[Share]:
        valids = [w.valid[w.row.kept, w.column.kept] for w in batch]
        needed = [w for w, valid in zip(batch, valids, strict=True) if valid.any()]
        crops = [(w.row.kept, w.column.kept) for w in needed]
        weights = [
            None
            if w.row.weights is None or w.column.weights is None
            else np.outer(w.row.weights, w.column.weights)
            for w in needed
        ]
        planes = iter(self.network([self._input(w) for w in needed], crops, weights, decided))
        if decided:
            planes = (most_likely(own[: self.network.classes])[None] for own in planes)
        return [
            (
                Box(w.row.first, w.column.first, w.row.last, w.column.last),
                valid,
                next(planes) if valid.any() else None,
            )
            for w, valid in zip(batch, valids, strict=True)
        ]

    def _input(self, window: _Window) -> np.ndarray:
        size = (window.row.size, window.column.size)
        return network_input(window.data, window.valid, size, self.means, self.fitted)

    def _join(
        self, shares: Iterator[Share], rows: list[Span], per_row: int, region: Box, decided: bool
    ) -> Iterator[Strip]:
        size, blends = max(row.last - row.first for row in rows), rows[0].weights is not None
        count, kind, nodata = (1, "u1", IGNORE) if decided else (self.network.planes, "f4", np.nan)
        sums = np.zeros((count, size, region.shape[1]), kind)
        has_data = np.zeros(sums.shape[1:], bool)
        for row, following in zip(rows, [*(r.first for r in rows[1:]), rows[-1].last], strict=True):
            held = Box(row.first, region.left, row.first + size, region.right)
            for box, valid, planes in islice(shares, per_row):
                part = box.clipped(held)
                has_data[part.within(held)] = valid[part.within(box)]
                if planes is not None and blends:
                    sums[:, *part.within(held)] += planes[:, *part.within(box)]
                elif planes is not None:
                    sums[:, *part.within(held)] = planes[:, *part.within(box)]
            # No later window reaches above `following`, so the rows before it are final.
            done = Box(row.first, region.left, following, region.right).clipped(region)
            if done.area:
                strip = sums[:, *done.within(held)]
                if not (known := has_data[done.within(held)]).all():
                    strip[:, ~known] = nodata
                yield done, strip
            kept = size - (following - row.first)
            for plane in sums if blends else ():
                plane[:kept] = plane[size - kept :]
                plane[kept:] = 0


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
