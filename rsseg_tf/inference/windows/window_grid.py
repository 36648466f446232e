"""Where the sliding windows lie in a scene, and what each of them contributes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsseg_tf.raster.grids.boxes import starts


class Span(NamedTuple):
    """A window from `start` on, of which `first` to `last` counts, times `weights` if given."""

    start: int
    size: int
    first: int
    last: int
    weights: np.ndarray | None = None

    @property
    def kept(self) -> slice:
        return slice(self.first - self.start, self.last - self.start)


class WindowGrid(NamedTuple):
    """Windows either `overlap` and are blended, or give up a `margin` and are fitted to a scene."""

    window: int
    overlap: float
    margin: int | None
    stride: int
    fades: bool  # attention makes two windows differ everywhere, so a cut between them would show
    whole: bool = False  # with a margin too, no window is smaller than `window`

    def spans(self, length: int) -> list[Span]:
        """Return the windows along an axis."""
        if self.margin is None:
            return blended(length, self.window, self.overlap)
        spans = with_margins(length, self.window, self.margin, self.stride, self.whole)
        return faded(spans) if self.fades else spans


def tapers(length: int, window: int, overlap: float) -> dict[int, np.ndarray]:
    """Return each window's start and weights along one axis. They add up to 1 at every pixel."""
    places = starts(length, window, max(1, round(window * (1 - overlap))))
    bell = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    total = np.zeros(max(length, window))
    for start in places:
        total[start : start + window] += bell
    return {start: (bell / total[start : start + window]).astype(np.float32) for start in places}


def blended(length: int, window: int, overlap: float) -> list[Span]:
    """Windows of one size that overlap, and fade into each other."""
    return [
        Span(start, window, start, min(start + window, length), weights[: length - start])
        for start, weights in tapers(length, window, overlap).items()
    ]


def with_margins(
    length: int, most: int, margin: int, stride: int, whole: bool = False
) -> list[Span]:
    """The fewest and smallest equal windows in which each pixel is `margin` from an inner edge.

    They start at multiples of the network's `stride`, so all see a pixel on the same coarse grids.
    `whole` windows have the side `most`, and overlap more instead.
    """
    cells, shared = -(-length // stride), -(-2 * min(margin, most // 4) // stride)
    shared = min(shared, most // stride - 1)
    count = max(1, -(-(cells - shared) // (most // stride - shared)))
    size = most // stride if whole else -(-(cells + (count - 1) * shared) // count)
    places = [index * (cells - size) // max(1, count - 1) * stride for index in range(count)]
    cuts = [0, *((a + size * stride + b) // 2 for a, b in pairwise(places)), length]
    return [
        Span(start, size * stride, *ends)
        for start, ends in zip(places, pairwise(cuts), strict=True)
    ]


def faded(spans: list[Span]) -> list[Span]:
    """Have the same windows fade into each other across their margins, in place of a cut."""
    length, size = spans[-1].last, spans[0].size
    places, total = np.arange(size) + 0.5, np.zeros(spans[-1].start + size)
    shared = [0, *(a.start + size - b.start for a, b in pairwise(spans)), 0]
    ramps = []
    for span, (before, after) in zip(spans, pairwise(shared), strict=True):
        ramps.append(_ramp(places, before) * _ramp(places[::-1], after))
        total[span.start : span.start + size] += ramps[-1]
    shares = (ramp / total[span.start :][:size] for span, ramp in zip(spans, ramps, strict=True))
    return [
        Span(start, size, start, min(start + size, length), own[: length - start].astype("f4"))
        for (start, *_), own in zip(spans, shares, strict=True)
    ]


def _ramp(places: np.ndarray, width: int) -> np.ndarray:
    return np.sin(np.pi / 2 * np.minimum(places / width, 1)) ** 2 if width else np.ones(len(places))
