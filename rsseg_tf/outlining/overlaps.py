"""Objects that overlap, and non-maximum suppression among them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import shapely

COVERED, SWALLOWED = 0.25, 0.5  # the share of a proposal that others may have, and of one of those
REJECTED = 0.7  # the IoU from which a rejection holds for a proposal
# The parts of a merger have this share of its confidence, and this much more of SAM's own score.
PART_CONFIDENCE, PART_SCORE = 0.75, 0.05


class Found(NamedTuple):
    """Objects, or proposals, in the image's own pixels."""

    ids: np.ndarray  # text, which stays the same from round to round
    shapes: np.ndarray
    classes: np.ndarray
    confidence: np.ndarray
    given: np.ndarray  # whether it is the user's own outline, or an accepted one

    @classmethod
    def joined(cls, parts: Iterable["Found"]) -> "Found":
        none = [np.empty(0, kind) for kind in (object, object, int, float, bool)]
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def only(self, which: np.ndarray) -> "Found":
        return Found(*(own[which] for own in self))


class Overlaps(NamedTuple):
    """One row for each pair of polygons that meet."""

    ours: np.ndarray
    theirs: np.ndarray
    of_ours: np.ndarray  # the share of each that they have in common
    of_theirs: np.ndarray
    iou: np.ndarray

    def clashing(self, count: int) -> np.ndarray:
        """Return which of our `count` polygons cannot be objects beside theirs."""
        covered = np.bincount(self.ours, self.of_ours, count) > COVERED
        return covered | np.isin(np.arange(count), self.ours[self.of_theirs > SWALLOWED])


def overlaps(ours: np.ndarray, theirs: np.ndarray) -> Overlaps:
    a, b = shapely.STRtree(theirs).query(ours, "intersects")
    shared = shapely.area(shapely.intersection(ours[a], theirs[b]))
    own, other = shapely.area(ours)[a], shapely.area(theirs)[b]
    return Overlaps(a, b, shared / own, shared / other, shared / (own + other - shared))


def suppressed(found: Found, fixed: np.ndarray | None = None) -> Found:
    """Take the most confident first, each without what earlier ones and `fixed` polygons cover."""
    found = found.only(np.argsort(-found.confidence, kind="stable"))
    count, shapes = len(found.ids), found.shapes
    if fixed is not None:
        shapes = np.concatenate([shapes, fixed])
    tree, kept = shapely.STRtree(shapes), np.arange(len(shapes)) >= count
    result = shapes.copy()
    for at, shape in enumerate(found.shapes):
        near = tree.query(shape)
        if len(near := result[near[kept[near]]]):
            shared = shapely.area(shapely.intersection(shape, near))
            if shared.sum() > COVERED * shape.area or any(shared > SWALLOWED * shapely.area(near)):
                continue
            if shared.any():
                parts = shapely.get_parts(shape - shapely.union_all(near[shared > 0]))
                result[at] = parts[shapely.area(parts).argmax()]
        kept[at] = True
    return found._replace(shapes=result[:count]).only(kept[:count])


def with_mergers_demoted(found: Found, scores: np.ndarray, least: float) -> Found:
    """Rank a proposal just under several that fill it, if SAM is surer of each of those.

    Two objects that touch stand out from the ground more clearly as one than either does alone.
    Only proposals with the confidence `least` are looked at.
    """
    confidence, areas = found.confidence.copy(), shapely.area(found.shapes)
    tree = shapely.STRtree(found.shapes)
    for at in np.flatnonzero(confidence >= least):
        near = tree.query(shape := found.shapes[at])
        near = near[(scores[near] > scores[at] + PART_SCORE) & (areas[near] < 0.7 * areas[at])]
        near = near[found.confidence[near] >= PART_CONFIDENCE * found.confidence[at]]
        inside = shapely.area(shapely.intersection(shape, found.shapes[near])) > 0.85 * areas[near]
        parts = suppressed(found.only(near[inside]))
        if len(parts.ids) > 1 and shapely.area(parts.shapes).sum() > 0.75 * areas[at]:
            confidence[at] = min(confidence[at], round(0.95 * parts.confidence.min(), 3))
    return found._replace(confidence=confidence)
