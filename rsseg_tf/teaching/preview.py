"""A head's map of a part of the image, at once and at a screen's resolution."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rsseg_tf.inference.windows.network import planes_of
from rsseg_tf.inference.windows.window_grid import Span
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.support.parallel import ordered_map
from rsseg_tf.teaching.features.scene_features import SceneFeatures, threads
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.learning.head import Head
from rsseg_tf.teaching.maps import logits_of

KEPT_PLANES = 320  # of windows, which is 84 MB


class PreviewTile(NamedTuple):
    """Each value stands for a square of `box`, which is in the model's pixels."""

    box: Box
    planes: np.ndarray  # the probabilities; all 0 where nothing is known

    @property
    def labels(self) -> np.ndarray:
        return np.where(self.planes.any(0), most_likely(self.planes), np.uint8(IGNORE))

    @property
    def doubt(self) -> np.ndarray:
        """From 0 to 1: how close the second class comes to the first."""
        first, second = np.zeros((2, *self.planes.shape[1:]), np.float32)
        for plane in self.planes:
            np.maximum(second, np.minimum(first, plane), out=second)
            np.maximum(first, plane, out=first)
        return second / np.maximum(first, 1e-9)


def _picks(span: Span, start: int, count: int, step: int) -> tuple[slice, slice]:
    """Return which of `count` values from `start` on a window gives, and from where in its part."""
    origin = start + step // 2
    first, last = (min(count, max(0, -((origin - at) // step))) for at in (span.first, span.last))
    own = origin + first * step - span.first
    return slice(first, last), slice(own, own + (last - first) * step, step)


class Preview:
    """It blends windows as `predict` does."""

    def __init__(
        self, features: SceneFeatures, table: ClassTable, head: Head, kept: int | None = None
    ) -> None:
        """It keeps the maps of `kept` windows, by default as many as the features do."""
        kept = features.kept if kept is None else kept
        self.features, self.table, self._head = features, table, head
        self._planes = lru_cache(min(kept, KEPT_PLANES // len(table)))(self._weighted)

    def _spans(self, place: Place) -> list[Span]:
        return [spans[at] for spans, at in zip(self.features.windows.spans, place, strict=True)]

    def _weighted(self, place: Place) -> np.ndarray | None:
        if (own := self.features.prepared(place)) is None:
            return None
        row, column = self._spans(place)
        weights = own.valid[row.kept, column.kept].astype(np.float32)
        if row.weights is not None and column.weights is not None:
            weights *= np.outer(row.weights, column.weights)
        logits = logits_of(self._head, self.features.store.embedding, *own[1:])
        return planes_of(logits[row.kept, column.kept], len(self.table), weights)

    def of(self, box: Box, places: Sequence[Place], side: int) -> PreviewTile:
        """Return what the windows at `places` say of `box`, in at most `side` values a side."""
        step = max(1, -(-max(box.shape) // side))
        height, width = (-(-length // step) for length in box.shape)
        total = np.zeros((len(self.table), height, width), np.float32)
        for place, planes in zip(places, ordered_map(self._planes, places, threads()), strict=True):
            if planes is not None:
                row, column = self._spans(place)
                rows, own_rows = _picks(row, box.top, height, step)
                columns, own_columns = _picks(column, box.left, width, step)
                total[:, rows, columns] += planes[:, own_rows, own_columns]
        bottom, right = box.top + height * step, box.left + width * step
        return PreviewTile(Box(box.top, box.left, bottom, right), total)

    def sampled(self, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the classes and their probabilities at rising columns and rows of the image."""
        windows, (height, width) = self.features.windows, self.features.reader.grid.box.shape
        columns = np.minimum(xs * windows.zoom[0], width - 1).astype(int)
        rows = np.minimum(ys * windows.zoom[1], height - 1).astype(int)
        box = Box(*map(int, (rows[0], columns[0], rows[-1] + 1, columns[-1] + 1)))
        tile = self.of(box, windows.showing(box), 2 * max(len(xs), len(ys)))
        step = tile.box.shape[0] // tile.planes.shape[1]
        planes = tile.planes[:, (rows[:, None] - box.top) // step, (columns - box.left) // step]
        return planes.argmax(0), planes.max(0) / np.maximum(planes.sum(0), 1e-9)
