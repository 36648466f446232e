"""Object proposals: SAM's masks for a grid of clicks on the ground where a map shows a class."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from scipy.ndimage import binary_dilation
from scipy.special import logit

from rsseg_tf.outlining.masks import Mask
from rsseg_tf.outlining.network import SIDE, STRIDE
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.prompts import Point, Prompt
from rsseg_tf.outlining.windows import Window
from rsseg_tf.raster.grids.boxes import Box

CELLS = SIDE // STRIDE  # along a window's masks
SPACING = 24  # a window's pixels between two clicks
LIKELY = 0.6  # the map's probability from which a place is clicked
LEAST_SCORE, LEAST_CELLS = 0.3, 12
SAME, ALIKE = 0.85, 0.75  # the IoU of masks that are one proposal, and that vote for each other
SLACK = 4  # pixels beyond a core, as two windows place the middle of one object a little apart
RING = 3  # cells from a shape to the far side of its surroundings
TOKEN = 4  # cells along one of SAM's features


class Proposal(NamedTuple):
    polygon: shapely.Polygon
    form: np.ndarray  # see `form_of`
    features: np.ndarray  # (2, channels): the mean of SAM's inside it, and around it
    score: float
    cells: int
    one_piece: float
    votes: int = 1
    inside: float = 0.0
    around: float = 0.0


def form_of(polygon: shapely.Polygon) -> np.ndarray:
    """Return its log area, its solidity, and the log of its length over its width."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(polygon))[:3]
    sides = np.log(np.hypot(*np.diff(corners, axis=0).T))
    return np.array([np.log(polygon.area), polygon.area / polygon.convex_hull.area, np.ptp(sides)])


def cell_centres(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the x of each column of a window's cells, and the y of each row."""
    xs, ys = window.to_image(np.repeat(np.arange(CELLS)[:, None] + 0.5, 2, 1) * STRIDE).T
    return xs, ys


class _Footprint(NamedTuple):
    """The flat indices, among a window's cells, of a shape and of its surroundings."""

    inside: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, box: Box, window: Window) -> "_Footprint":
        rows, columns = (-(-side // STRIDE) for side in window.box.shape)
        frame = box.grown(RING).clipped(Box(0, 0, rows, columns))
        own = np.zeros(frame.shape, bool)
        own[box.within(frame)] = cells
        # The cells next to the shape are left out, as its edge may run through them.
        ring = binary_dilation(own, iterations=RING) & ~binary_dilation(own)
        parts = (own, ring if ring.any() else own)
        return cls(*(((np.argwhere(p) + frame[:2]) @ (CELLS, 1)).astype(np.int16) for p in parts))

    def pooled(self, features: np.ndarray) -> np.ndarray:
        def mean(cells: np.ndarray) -> np.ndarray:
            rows, columns = np.divmod(cells, CELLS)
            tokens = rows // TOKEN * len(features) + columns // TOKEN
            tokens, counts = np.unique(tokens, return_counts=True)
            return counts @ features.reshape(-1, features.shape[-1])[tokens] / len(cells)

        return np.array([mean(self.inside), mean(self.around)], np.float16)


def _near(bounds: Sequence[float], x: np.ndarray, y: np.ndarray, reach: float) -> np.ndarray:
    left, top, right, bottom = bounds
    return (left - reach <= x) & (x <= right + reach) & (top - reach <= y) & (y <= bottom + reach)


def _clicks(window: Window, belief: np.ndarray) -> list[Point]:
    """Return those of one grid over the whole image that may hit an object of the window's core."""
    rows, columns = (
        np.arange((SPACING // 2 - start) % SPACING, length, SPACING)
        for start, length in zip(window.box[:2], window.box.shape, strict=True)
    )
    points = np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2)
    x, y = window.to_image(points).T
    kept = _near(window.core, x, y, SPACING / 2 * max(window.scale))
    kept &= belief[points[:, 1] // STRIDE, points[:, 0] // STRIDE] >= LIKELY
    return list(zip(x[kept].tolist(), y[kept].tolist(), strict=True))


def _is_wanted(mask: Mask) -> bool:
    """An object belongs to the window in which it lies most central, and is whole there."""
    left, top, right, bottom = np.array(mask.bounds)
    reach = SLACK * max(mask.window.scale)
    is_own = _near(mask.window.core, (left + right) / 2, (top + bottom) / 2, reach)
    is_sound = mask.score > LEAST_SCORE and np.count_nonzero(mask.cells) > LEAST_CELLS
    return bool(is_own and is_sound) and not mask.is_cut


def _distinct(masks: Sequence[Mask], clicks: np.ndarray) -> list[tuple[Mask, int]]:
    """Return the best scored of all masks that are the same, with how many clicks gave its like."""
    bits, plane = np.empty((len(masks), CELLS**2 // 64), np.uint64), np.empty((CELLS, CELLS), bool)
    for row, mask in zip(bits, masks, strict=True):
        plane[:] = False
        plane[mask.box.slices] = mask.cells
        row[:] = np.packbits(plane).view(np.uint64)
    areas, free, found = np.bitwise_count(bits).sum(1, int), np.ones(len(masks), bool), []
    for at in np.argsort([-mask.score for mask in masks], kind="stable"):
        if free[at]:
            near = np.flatnonzero((areas > ALIKE * areas[at]) & (ALIKE * areas < areas[at]))
            shared = np.bitwise_count(bits[near] & bits[at]).sum(1, int)
            iou = shared / (areas[near] + areas[at] - shared)
            free[near[iou > SAME]] = False
            found.append((masks[at], len(set(clicks[near[iou > ALIKE]].tolist()))))
    return found


@dataclass
class _Decoded:
    """What SAM has said of one window so far."""

    masks: dict[Point, list[Mask]] = field(default_factory=dict)  # by click
    traced: dict[Mask, tuple[Proposal, _Footprint] | None] = field(default_factory=dict)
    turn: threading.Lock = field(default_factory=threading.Lock)


class Proposer:
    """It keeps the masks of `kept` windows, so that another map costs only its new clicks.

    What it returns does not depend on what it was asked before. Any thread may ask.
    """

    def __init__(self, outliner: Outliner, kept: int = 0) -> None:
        self.outliner = outliner
        self._decoded = lru_cache(kept)(lambda _: _Decoded())

    def propose(self, window: Window, belief: np.ndarray) -> list[Proposal]:
        """`belief` is the probability of the class in each of the window's cells."""
        if not (clicks := _clicks(window, belief)):
            return []
        with (known := self._decoded(window)).turn:
            return self._proposals(window, known, clicks, belief)

    def _proposals(
        self, window: Window, known: _Decoded, clicks: list[Point], belief: np.ndarray
    ) -> list[Proposal]:
        if new := [click for click in clicks if click not in known.masks]:
            answers = self.outliner.candidates(window, [Prompt(positive=[own]) for own in new])
            for click, own in zip(new, answers, strict=True):
                known.masks[click] = list(filter(_is_wanted, own))
        masks = [mask for click in clicks for mask in known.masks[click]]
        owners = np.repeat(np.arange(len(clicks)), [len(known.masks[own]) for own in clicks])
        shares, found = belief.ravel(), []
        logits = logit((shares + 0.01) / 1.02)
        for mask, votes in _distinct(masks, owners):
            if mask not in known.traced:
                known.traced[mask] = self._traced(mask)
            if traced := known.traced[mask]:
                proposal, cells = traced
                inside, around = shares[cells.inside].mean(), logits[cells.around].mean()
                found.append(proposal._replace(votes=votes, inside=inside, around=around))
        return found

    def _traced(self, mask: Mask) -> tuple[Proposal, _Footprint] | None:
        polygon, features = self.outliner.polygon(mask), self.outliner.features(mask.window)
        if polygon is None or features is None or polygon.area < LEAST_CELLS / 2 * mask.cell**2:
            return None
        cells, share = _Footprint.of(mask.cells, mask.box, mask.window), polygon.area / mask.area
        about = (mask.score, len(cells.inside), min(share, 1))
        return Proposal(polygon, form_of(polygon), cells.pooled(features), *about), cells

    def features_of(self, polygon: shapely.Polygon, window: Window) -> np.ndarray | None:
        """Return a proposal's `features` for any polygon, unless the window has no data there."""
        if (features := self.outliner.features(window)) is None:
            return None
        box = Box(0, 0, *(-(-side // STRIDE) for side in window.box.shape))
        xs, ys = (own[:n] for own, n in zip(cell_centres(window), box.shape[::-1], strict=True))
        # A polygon that is thinner than a cell takes those that it touches.
        for shape in (polygon, polygon.buffer(STRIDE * max(window.scale))):
            if (cells := shapely.contains_xy(shape, xs, ys[:, None])).any():
                return _Footprint.of(cells, box, window).pooled(features)
        return None
