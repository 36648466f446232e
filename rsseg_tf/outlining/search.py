"""Finding the objects of a class window by window, and each of them once."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.outlining.network import SIDE
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.overlaps import Found, suppressed, with_mergers_demoted
from rsseg_tf.outlining.proposals import Proposal, Proposer, cell_centres
from rsseg_tf.outlining.ranking import LEAST_CONFIDENCE, confidences
from rsseg_tf.outlining.windows import Window
from rsseg_tf.saved.ranker import Ranker
from rsseg_tf.support.console import progress

USUAL_SIDE = 90  # a window's pixels along a usual object, at best
FLOOR = 0.1  # the confidence under which a proposal is not worth a question
KEPT = 256  # windows' ranked proposals, so that a coarse one serves all the finer ones in it
# From some columns' x and some rows' y to the map there: its classes, and their probabilities.
MapSampler = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Cell(NamedTuple):
    """A step of a search: the objects of a class whose middles lie in the core of a window."""

    kind: int
    window: Window


def level_of(outliner: Outliner, size: float) -> int:
    """Return the scale at which objects are looked for whose longer side is `size` pixels."""
    return outliner.level_for(size, USUAL_SIDE)


def windows_of(outliner: Outliner, window: Window) -> list[Window]:
    """Return it with those of the next scale that show its core, which hold larger objects."""
    if window.level == outliner.pyramid.levels[-1]:
        return [window]
    return [window, *outliner.pyramid.windows(window.level + 1, window.core)]


def proposals_in(proposer: Proposer, sampler: MapSampler, cell: Cell) -> list[Proposal]:
    labels, shares = sampler(*cell_centres(cell.window))
    # A map says only how likely its own class is, which bounds the others.
    belief = np.where(labels == cell.kind, shares, np.minimum(shares, 1 - shares))
    return proposer.propose(cell.window, belief)


def middles(shapes: np.ndarray) -> np.ndarray:
    """Return the (N, 2) middles of their bounds."""
    return shapely.bounds(shapes).reshape(-1, 2, 2).mean(1)


def ids_of(shapes: np.ndarray) -> np.ndarray:
    digests = (hashlib.sha256(own).hexdigest()[:12] for own in shapely.to_wkb(shapes))
    return np.array(list(digests), object)


class Search:
    """`rankers` are by class, and `grain` is the side of a model's pixel in the image's own."""

    def __init__(
        self,
        outliner: Outliner,
        proposals: Callable[[Cell], list[Proposal]],
        rankers: dict[int, Ranker],
        grain: float,
        floor: float = FLOOR,
    ) -> None:
        self.outliner, self.rankers, self.grain = outliner, rankers, grain
        self.proposals, self._floor = proposals, floor
        self.levels = {kind: level_of(outliner, own.size * grain) for kind, own in rankers.items()}
        self._ranked = lru_cache(KEPT)(self._rank)

    def cells(self, bounds: tuple[float, float, float, float] | None = None) -> list[Cell]:
        return [
            Cell(kind, window)
            for kind, level in self.levels.items()
            for window in self.outliner.windows(level, bounds)
        ]

    def _rank(self, cell: Cell) -> Found:
        proposals = self.proposals(cell)
        # A confidence of 1 is left to the user's own outlines.
        shares = confidences(self.rankers[cell.kind], proposals, self.grain).round(3).clip(0, 0.999)
        kept = np.flatnonzero(shares >= self._floor)
        shapes = np.array([proposals[at].polygon for at in kept], object)
        kinds = np.full(len(kept), cell.kind)
        found = Found(ids_of(shapes), shapes, kinds, shares[kept], np.zeros(len(kept), bool))
        scores = np.array([proposals[at].score for at in kept])
        return with_mergers_demoted(found, scores, LEAST_CONFIDENCE)

    def candidates(self, cell: Cell) -> Found:
        """Return a cell's proposals from both scales. They overlap."""
        windows = windows_of(self.outliner, cell.window)
        fine, *coarse = (self._ranked(Cell(cell.kind, window)) for window in windows)
        large, core = Found.joined(coarse), cell.window.core
        at = middles(large.shapes)
        return Found.joined([fine, large.only(np.all((core[:2] <= at) & (at < core[2:]), axis=1))])


def sweep(cells: Sequence[Cell], objects_of: Callable[[Cell], Found]) -> Iterator[Found]:
    """Yield the cells' objects from the top down, holding only those that later ones may meet."""
    reach = SIDE * max((max(cell.window.scale) for cell in cells), default=0)
    pending, ordered = Found.joined([]), sorted(cells, key=lambda cell: cell.window.core[1::-1])
    with progress("finding objects", len(cells)) as advance:
        for top, row in groupby(ordered, lambda cell: cell.window.core[1]):
            is_settled = shapely.bounds(pending.shapes)[:, 3] < top - reach
            yield pending.only(is_settled)
            parts = [pending.only(~is_settled)]
            for cell in row:
                parts.append(objects_of(cell))
                advance()
            pending = suppressed(Found.joined(parts))
    yield pending
