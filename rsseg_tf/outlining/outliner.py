"""From a box or clicks on one image to the outline of an object."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import shapely
from rasterio import features

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.outlining.embeddings import EmbeddingStore
from rsseg_tf.outlining.masks import Mask
from rsseg_tf.outlining.network import SIDE, STRIDE, Sam
from rsseg_tf.outlining.prompts import Bounds, Prompt, longer_side
from rsseg_tf.outlining.windows import Pyramid, Window
from rsseg_tf.support.cache_space import using_cache

OBJECT_SIDE = 90  # a window's pixels along an object, at best
MARGIN = 8  # a window's pixels that an object keeps from its inner borders
FINE_METRES = 0.15
BATCH, AHEAD = 8, 12  # prompts that are decoded together, and windows of a view


class Outline(NamedTuple):
    polygon: shapely.Polygon
    score: float  # the IoU that SAM expects


class Outliner:
    """Coordinates are the columns and rows of the image's own pixels. Any thread may ask."""

    def __init__(self, stack: ExitStack, reader: SceneReader, sam: Sam | None = None) -> None:
        stack.enter_context(using_cache())
        self.sam, self.pyramid = sam or Sam(), Pyramid(stack, reader)
        self.embeddings = EmbeddingStore(self.sam, self.pyramid, reader.scene.image)

    def level_for(self, size: float) -> int:
        """Return the scale for objects whose longer side is `size` pixels."""
        levels = self.pyramid.levels
        return min(max(round(math.log2(max(size, 1) / OBJECT_SIDE)), levels[0]), levels[-1])

    def windows(self, level: int, bounds: Bounds | None = None) -> list[Window]:
        """Return, row by row, the windows whose cores meet `bounds` and the region."""
        found = self.pyramid.windows(level, bounds or self.pyramid.region.bounds)
        return [own for own in found if self.pyramid.in_region(shapely.box(*own.core)).area]

    def window_for(self, bounds: Bounds, level: int | None = None) -> Window:
        """Without a `level`, it is the first from the one that suits them to hold them whole."""
        if level is not None:
            return self.pyramid.around(level, bounds)
        return self._holding(bounds, self.level_for(longer_side(bounds)))

    def _holding(self, bounds: Bounds, level: int) -> Window:
        window = self.pyramid.around(level, bounds)
        return window if window.margin(bounds) >= MARGIN else self._holding(bounds, level + 1)

    def _usual_size(self) -> float:
        metres = self.pyramid.native.pixel_size
        return OBJECT_SIDE * max(1, FINE_METRES / metres if metres else 1)

    def _first_window(self, prompt: Prompt, size: float | None) -> Window:
        span = longer_side(prompt.bounds)
        expected = max(span, size or self._usual_size()) if prompt.box is None else span
        return self._holding(prompt.bounds, self.level_for(expected))

    def is_ready(self, prompt: Prompt, size: float | None = None) -> bool:
        """Whether the window that `outline` begins with is in memory."""
        return self.sam.is_loaded and self._first_window(prompt, size) in self.embeddings

    def missing(self, view: Bounds, size: float | None = None) -> list[Window]:
        """Return the windows at the middle of a view that are not in memory, from the middle."""
        level, middle = self.level_for(size or self._usual_size()), shapely.box(*view).centroid
        near = middle.buffer(2 * SIDE * 2.0**level).envelope & shapely.box(*view)
        windows = self.windows(level, near.bounds) if near.area else []
        windows.sort(key=lambda own: middle.distance(shapely.box(*own.core)))
        return [window for window in windows[:AHEAD] if window not in self.embeddings]

    def embed(self, window: Window) -> None:
        """Do ahead all that the first prompt in a window would wait for."""
        self.sam.load()
        self.embeddings.of(window)

    def features(self, window: Window) -> np.ndarray | None:
        """Return a window's (32, 32, 256) features, unless it has no data."""
        embedding = self.embeddings.of(window).embedding
        return None if embedding is None else embedding.stride16[0]

    def candidates(self, window: Window, prompts: Sequence[Prompt]) -> list[list[Mask]]:
        """Return, for each prompt, those of SAM's four masks that are not empty."""
        found: list[list[Mask]] = [[] for _ in prompts]
        embedding, valid = self.embeddings.of(window)
        if embedding is None:
            return found
        rows, columns = (-(-side // STRIDE) for side in window.box.shape)
        blank = ~valid.reshape(SIDE // STRIDE, STRIDE, -1, STRIDE).any((1, 3))[:rows, :columns]
        labelled = [prompt.labelled() for prompt in prompts]
        counts = np.array([len(labels) for _, labels in labelled])
        for alike in (np.flatnonzero(counts == count) for count in np.unique(counts)):
            for batch in np.split(alike, range(BATCH, len(alike), BATCH)):
                points, labels = map(np.stack, zip(*(labelled[at] for at in batch), strict=True))
                logits, scores, tokens = self.sam.decode(
                    embedding, window.to_window(points), labels
                )
                logits = logits[..., :rows, :columns]
                if blank.any():
                    logits = np.where(blank, -np.abs(logits), logits)
                for row, index in np.ndindex(scores.shape):
                    if mask := Mask.of(
                        window, index, scores[row, index], logits[row, index], tokens[row, index]
                    ):
                        found[batch[row]].append(mask)
        return found

    def polygon(
        self, mask: Mask, clicks: Sequence[tuple[float, float]] = ()
    ) -> shapely.Polygon | None:
        """Return the part of a mask that has most `clicks`, or else the largest, on the data."""
        shape, (rows, columns) = mask.shape(), mask.window.box.shape
        if not (valid := self.embeddings.of(mask.window).valid[:rows, :columns]).all():
            gaps = features.shapes((~valid).astype(np.uint8), ~valid)
            gap = shapely.union_all([shapely.geometry.shape(own) for own, _ in gaps])
            shape -= shapely.transform(gap, mask.window.to_image)
        shape = self.pyramid.in_region(shape & shapely.box(*mask.window.bounds))
        parts = [part for part in shapely.get_parts(shape) if part.area > 0]
        x, y = np.reshape(clicks, (-1, 2)).T
        return max(
            parts, key=lambda part: (shapely.contains_xy(part, x, y).sum(), part.area), default=None
        )

    def outline(self, prompt: Prompt, size: float | None = None) -> Outline | None:
        window = self._first_window(prompt, size)
        while True:
            masks = self.candidates(window, [prompt])[0]
            if not masks:
                return None
            mask = max(masks, key=lambda own: own.score)
            if not mask.is_cut or prompt.box is not None:
                polygon = self.polygon(mask, prompt.positive)
                return polygon and Outline(polygon, mask.score)
            window = self._holding(mask.bounds, window.level + 1)
