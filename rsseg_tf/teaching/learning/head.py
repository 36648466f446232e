"""The small head: Gaussian-process regression from the patches to each class's probability.

Corrections are a biased sample. Each lies just beyond a border, often all beyond the same one, so
fitting them in full would push that border too far. Two things hold the map. A sample that the
earlier ones get wrong need only win narrowly. And patches that were clear at first go on voting,
weakly, for what they were. Both follow from the order of the samples alone, so the same file
always gives the same model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from rsseg_tf.teaching.learning.pool import Sheet
from rsseg_tf.teaching.learning.spots import FIRST, Spots, classes_in_order

NOISE = 0.04  # the variance of a spot's class, where that of an unknown patch is 1
NARROW = 0.6  # the margin by which a correction has to win
HOLDS, CLEAREST, HOLD_NOISE = 30, 0.4, 0.7  # for each class: how many, from which share, how weak
MOST_HOLDS = 300
GAIN = 6.0  # from scores to logits
LEAST_SHARE = 1e-4
CONTRADICTION = 0.55  # the margin by which the other samples must give a sample another class


def likeness(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a.astype(np.float32, copy=False), b.astype(np.float32, copy=False)
    result = (2 * a) @ b.T
    result -= (a * a).sum(1)[:, None]
    result -= (b * b).sum(1)
    # Far smaller values would be subnormal, with which a processor is very slow.
    return np.exp(np.clip(result, -30, 0, out=result), out=result)


def with_spots(spots: Spots, cells: np.ndarray) -> np.ndarray:
    """Return the (spots, cells) likeness."""
    each = likeness(spots.patches.reshape(-1, cells.shape[1]), cells)
    return np.einsum("spc,sp->sc", each.reshape(*spots.weights.shape, -1), spots.weights)


def _widened(prior: np.ndarray, classes: int) -> np.ndarray:
    """Return probabilities for all classes: none for a new one, or without a model the same."""
    if prior.shape[-1] == 0:
        return np.full((*prior.shape[:-1], classes), 1 / classes, np.float32)
    return np.pad(prior, [(0, 0)] * (prior.ndim - 1) + [(0, classes - prior.shape[-1])])


class Head(NamedTuple):
    anchors: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def neutral(cls, features: int, classes: int) -> "Head":
        """Return a head that leaves the model to correct as it is."""
        return cls(np.zeros((1, features), np.float32), np.zeros((1, classes), np.float32))

    def corrections(self, cells: np.ndarray) -> np.ndarray:
        """Return what is added to the probabilities of (..., features) patches."""
        flat = likeness(cells.reshape(-1, cells.shape[-1]), self.anchors) @ self.coefficients
        return flat.reshape(*cells.shape[:-1], -1)

    def scores(self, cells: np.ndarray, prior: np.ndarray) -> np.ndarray:
        return self.corrections(cells) + _widened(prior, self.coefficients.shape[1])

    def logits(self, corrections: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """Where the corrections fade, a model that is corrected keeps its own probabilities."""
        if prior.shape[-1] == 0:
            return corrections * np.float32(GAIN)
        shares = _widened(prior.astype(np.float32), corrections.shape[-1]) + corrections
        return np.log(np.maximum(shares, LEAST_SHARE))


@dataclass(frozen=True)
class Fit:
    head: Head
    spots: Spots
    factor: np.ndarray  # the lower Cholesky factor of the spots' covariance
    looks_like: dict[int, int]  # the samples that contradict the others, and the class they give


def fit_head(spots: Spots, classes: np.ndarray, count: int, pool: Sequence[Sheet]) -> Fit:
    """`classes` are those of the samples, among `count`."""
    if not len(spots.owners):
        return Fit(Head.neutral(pool[0].cells.shape[-1], count), spots, np.empty((0, 0)), {})
    is_first = _first(spots, classes)
    order = np.argsort(~is_first, kind="stable")
    spots = Spots(*(own[order] for own in spots[:4]), *spots[4:])  # type: ignore[call-arg,arg-type]
    first, labels = int(is_first.sum()), classes[spots.owners]
    patches = spots.patches.reshape(-1, spots.patches.shape[2])
    covariance = _mixed(spots, with_spots(spots, patches)) + NOISE * np.eye(len(labels))
    factor, prior = np.linalg.cholesky(covariance), _widened(spots.prior, count)
    targets = _targets(factor, labels, prior, first)

    def head_of(solved: np.ndarray, held: np.ndarray) -> Head:
        known = len(solved) - len(held)
        shared = (spots.weights[:known, :, None] * solved[:known, None]).reshape(-1, count)
        anchors = np.concatenate([patches[: len(shared)], held])
        return Head(anchors, np.concatenate([shared, solved[known:]]).astype(np.float32))

    begun = solve_triangular(factor, targets, lower=True)[:first]
    begun = head_of(np.linalg.solve(factor[:first, :first].T, begun), patches[:0])
    ranked = classes_in_order(np.concatenate([labels[:first], np.arange(count)]))
    held = _holds(begun, pool, ranked) if first < len(labels) else patches[:0]
    across = with_spots(spots, held) if len(held) else np.empty((len(labels), 0))
    among = likeness(held, held) + HOLD_NOISE * np.eye(len(held))
    solved = np.linalg.solve(
        np.block([[covariance, across], [across.T, among]]),
        np.concatenate([targets, likeness(held, begun.anchors) @ begun.coefficients]),
    )
    return Fit(head_of(solved, held), spots, factor, _contradictions(factor, spots, labels, count))


def _mixed(spots: Spots, by_patch: np.ndarray) -> np.ndarray:
    parts = by_patch.reshape(len(by_patch), *spots.weights.shape)
    return np.einsum("asp,sp->as", parts, spots.weights).astype(float)


def _first(spots: Spots, classes: np.ndarray) -> np.ndarray:
    """Which spots make the first map. A model that is corrected has made that already."""
    owners = np.unique(spots.owners)
    if spots.prior.shape[1]:
        return np.zeros(len(spots.owners), bool)
    early = [owners[classes[owners] == index][:FIRST] for index in np.unique(classes)]
    return np.isin(spots.owners, np.concatenate(early))


def _targets(factor: np.ndarray, labels: np.ndarray, prior: np.ndarray, first: int) -> np.ndarray:
    """Return what each spot asks to have added, given what those before it make of it."""
    count = prior.shape[1]
    targets, steps = np.zeros(prior.shape), np.zeros(prior.shape)
    for row, label in enumerate(labels):
        added = factor[row, :row] @ steps[:row]
        so_far = prior[row] + added
        margin = so_far[label] - np.delete(so_far, label).max()
        wanted = 1 if row < first else np.clip(margin, NARROW, 1)
        targets[row] = wanted * (np.arange(count) == label) + (1 - wanted) / count - prior[row]
        steps[row] = (targets[row] - added) / factor[row, row]
    return targets


def _holds(begun: Head, pool: Sequence[Sheet], classes: list[int]) -> np.ndarray:
    """Return some of the patches that the first map is surest of, from each of its classes."""
    rng, step = np.random.default_rng(0), 1 + len(pool) // 8
    cells, prior = (np.concatenate([own[i][own.counted][::step] for own in pool]) for i in (0, 1))
    if not len(cells):
        return cells.astype(np.float32)
    scores = begun.scores(cells, prior)
    best, margins = scores.argmax(1), np.diff(np.sort(scores)[:, -2:])[:, 0]
    chosen, most = [], min(HOLDS, MOST_HOLDS // len(np.unique(best)))
    for index in (index for index in classes if index in best):
        own = np.flatnonzero(best == index)
        own = own[margins[own] >= np.quantile(margins[own], 1 - CLEAREST)]
        chosen.append(rng.choice(own, min(most, len(own) // 8 + 1), replace=False))
    return cells[np.concatenate(chosen)].astype(np.float32)


def _contradictions(
    factor: np.ndarray, spots: Spots, labels: np.ndarray, count: int
) -> dict[int, int]:
    """Leave each sample out, which has a closed form, and see what the others make of it."""
    inverse, truth = cho_solve((factor, True), np.eye(len(factor))), np.eye(count)[labels]
    solved, found = inverse @ (truth - 1 / count), {}
    for owner in np.unique(spots.owners):
        rows = np.flatnonzero(spots.owners == owner)
        label = labels[rows[0]]
        scores = (truth[rows] - np.linalg.solve(inverse[np.ix_(rows, rows)], solved[rows])).mean(0)
        has_peers = np.count_nonzero(labels == label) > len(rows)
        if has_peers and (margin := scores.max() - scores[label]) > CONTRADICTION:
            found[int(owner)] = (margin, int(scores.argmax()))
    return {owner: found[owner][1] for owner in sorted(found, key=lambda owner: -found[owner][0])}
