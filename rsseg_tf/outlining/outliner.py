"""From a box or clicks on one image to the outline of an object."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import shapely
from rasterio import features

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.outlining.choice import chosen_mask
from rsseg_tf.outlining.embeddings import EmbeddingStore
from rsseg_tf.outlining.masks import Mask, decoded
from rsseg_tf.outlining.network import SIDE, Sam
from rsseg_tf.outlining.prompts import Bounds, Prompt, longer_side
from rsseg_tf.outlining.windows import Pyramid, Window
from rsseg_tf.support.cache_space import using_cache

# In a window's pixels: the longer side at which objects come out best, and those that do nearly
# as well, for which no other window is embedded.
OBJECT_SIDE, GOOD_SIDES = 100, (36, 240)
TINY = 24  # a window's pixels; a shorter mask has too few cells to have a shape
MARGIN = 8  # a window's pixels that an object keeps from its inner borders
USUAL_METRES = 15.0  # the size that is assumed for a click on fine imagery
SLACK = 0.04  # of a box's longer side, by which the outline may reach beyond it
BATCH, AHEAD = 8, 12  # prompts that are decoded together, and windows of a view


class Outline(NamedTuple):
    polygon: shapely.Polygon
    score: float  # the IoU that SAM expects


class Outliner:
    """Coordinates are the columns and rows of the image's own pixels. Any thread may ask.

    A `size` is the longer side that objects are expected to have.
    """

    def __init__(self, stack: ExitStack, reader: SceneReader, sam: Sam | None = None) -> None:
        stack.enter_context(using_cache())
        self.sam, self.pyramid = sam or Sam(), Pyramid(stack, reader)
        self.embeddings = EmbeddingStore(self.sam, self.pyramid, reader.scene.image)
        self._usual_size = max(OBJECT_SIDE, USUAL_METRES / (reader.pixel_size or math.inf))

    def outline(self, prompt: Prompt, size: float | None = None) -> Outline | None:
        """Return None where SAM sees nothing, on nodata, and outside the region."""
        if (own := self._on_image(prompt)) is None:
            return None
        mask = self._mask(self.first_window(own, size), own, size)
        if mask and own.box is None:
            mask = self._at_own_scale(mask, own, size)
        polygon = mask and self.polygon(mask, own)
        return Outline(polygon, mask.score) if mask and polygon else None

    def _on_image(self, prompt: Prompt) -> Prompt | None:
        own = prompt.within(self.pyramid.native.width, self.pyramid.native.height)
        return own if own and self.pyramid.in_region(own.target) else None

    def _mask(self, window: Window, prompt: Prompt, size: float | None) -> Mask | None:
        return chosen_mask(self.sam, window, self.embeddings.of(window), prompt, size)

    def _at_own_scale(self, mask: Mask, prompt: Prompt, size: float | None) -> Mask:
        """Clicks tell no size, so look again if the first window did not suit the object."""
        side = longer_side(mask.bounds)
        if not mask.is_cut and side < TINY * 2.0**mask.window.level:
            closer = self._holding(
                prompt.bounds, self.level_for(max(2 * side, longer_side(prompt.bounds)))
            )
            if (
                closer != mask.window
                and (found := self._mask(closer, prompt, size))
                and not found.is_cut
            ):
                return found
        while mask.is_cut:
            known = shapely.total_bounds(shapely.box(*np.transpose([mask.bounds, prompt.bounds])))
            wider = self._holding(tuple(known), mask.window.level + 1)
            if (found := self._mask(wider, prompt, size)) is None:
                break
            mask = found
        return mask

    def level_for(self, size: float, side: float = OBJECT_SIDE) -> int:
        """Return the scale at which objects of a size are about `side` pixels in a window."""
        levels = self.pyramid.levels
        return min(max(round(math.log2(max(size, 1) / side)), levels[0]), levels[-1])

    def first_window(self, prompt: Prompt, size: float | None = None) -> Window:
        """Return the window that `outline` begins with. For a box it needs no other."""
        span = longer_side(prompt.bounds)
        level = self.level_for(size or (self._usual_size if prompt.box is None else span))
        side = span / 2.0**level
        if side > GOOD_SIDES[1] or (prompt.box is not None and side < GOOD_SIDES[0]):
            level = self.level_for(span)
        return self._holding(prompt.bounds, level)

    def window_for(self, bounds: Bounds, level: int | None = None) -> Window:
        """Without a `level`, it is at the first that suits them and holds them whole."""
        if level is not None:
            return self.pyramid.around(level, bounds)
        return self._holding(bounds, self.level_for(longer_side(bounds)))

    def _holding(self, bounds: Bounds, level: int) -> Window:
        window = self.pyramid.around(level, bounds)
        return window if window.margin(bounds) >= MARGIN else self._holding(bounds, level + 1)

    def windows(self, level: int, bounds: Bounds | None = None) -> list[Window]:
        """Return, row by row, the windows whose cores meet `bounds` and the region."""
        found = self.pyramid.windows(level, bounds or self.pyramid.region.bounds)
        return [own for own in found if self.pyramid.in_region(shapely.box(*own.core)).area]

    def is_ready(self, prompt: Prompt, size: float | None = None) -> bool:
        """Whether the window that `outline` begins with is in memory."""
        own = self._on_image(prompt)
        return not own or (self.sam.is_loaded and self.first_window(own, size) in self.embeddings)

    def missing(self, view: Bounds, size: float | None = None) -> list[Window]:
        """Return the windows at the middle of a view that are not in memory, from the middle."""
        level, middle = self.level_for(size or self._usual_size), shapely.box(*view).centroid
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
        embedded = self.embeddings.of(window)
        counts = np.array([len(prompt.labelled()[1]) for prompt in prompts])
        for alike in (np.flatnonzero(counts == count) for count in np.unique(counts)):
            for batch in np.split(alike, range(BATCH, len(alike), BATCH)):
                masks, _ = decoded(self.sam, window, embedded, [prompts[at] for at in batch])
                for at, own in zip(batch, masks, strict=True):
                    found[at] = own
        return found

    def polygon(self, mask: Mask, prompt: Prompt | None = None) -> shapely.Polygon | None:
        """Return the part of a mask that has most of the prompt's clicks, or else the largest.

        It ends with the data, with the region, and a little beyond the prompt's box.
        """
        shape, (rows, columns) = mask.shape(), mask.window.box.shape
        if not (valid := self.embeddings.of(mask.window).valid[:rows, :columns]).all():
            gaps = features.shapes((~valid).astype(np.uint8), ~valid)
            gap = shapely.union_all([shapely.geometry.shape(own) for own, _ in gaps])
            shape -= shapely.transform(gap, mask.window.to_image)
        frame = shapely.box(*mask.window.bounds)
        if prompt and prompt.box is not None:
            slack = SLACK * longer_side(prompt.bounds)
            frame &= (prompt.turned or shapely.box(*prompt.bounds)).buffer(
                slack, join_style="mitre"
            )
        parts = shapely.get_parts(self.pyramid.in_region(shape & frame))
        x, y = np.reshape(prompt.positive if prompt else (), (-1, 2)).T
        return max(
            (part for part in parts if part.area > 0),
            key=lambda part: (shapely.contains_xy(part, x, y).sum(), part.area),
            default=None,
        )
