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

from rsseg_tf.teaching.learning.candidate_pool import Candidates
from rsseg_tf.teaching.learning.patch_samples import FIRST, PatchSamples, classes_in_order

NOISE = 0.04  # the variance of a spot's class, where that of an unknown patch is 1
NARROW = 0.6  # the margin by which a correction has to win
HOLDS, CLEAREST, HOLD_NOISE = 30, 0.4, 0.7  # for each class: how many, from which share, how weak
MOST_HOLDS = 300
GAIN = 6.0  # from scores to logits
LEAST_SHARE = 1e-4
CONTRADICTION = 0.55  # the margin by which the other samples must give a sample another class


def rbf_kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a.astype(np.float32, copy=False), b.astype(np.float32, copy=False)
    result = (2 * a) @ b.T
    result -= (a * a).sum(1)[:, None]
    result -= (b * b).sum(1)
    # Far smaller values would be subnormal, with which a processor is very slow.
    return np.exp(np.clip(result, -30, 0, out=result), out=result)


def kernel_with_samples(patch_samples: PatchSamples, cells: np.ndarray) -> np.ndarray:
    """Return the (spots, cells) likeness."""
    each = rbf_kernel(patch_samples.patches.reshape(-1, cells.shape[1]), cells)
    return np.einsum(
        "spc,sp->sc", each.reshape(*patch_samples.weights.shape, -1), patch_samples.weights
    )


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
        flat = rbf_kernel(cells.reshape(-1, cells.shape[-1]), self.anchors) @ self.coefficients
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
class HeadFit:
    head: Head
    patch_samples: PatchSamples
    factor: np.ndarray  # the lower Cholesky factor of the spots' covariance
    looks_like: dict[int, int]  # the samples that contradict the others, and the class they give


def fit_head(
    patch_samples: PatchSamples, classes: np.ndarray, count: int, pool: Sequence[Candidates]
) -> HeadFit:
    """`classes` are those of the samples, among `count`."""
    if not len(patch_samples.owners):
        return HeadFit(
            Head.neutral(pool[0].cells.shape[-1], count), patch_samples, np.empty((0, 0)), {}
        )
    is_first = _first(patch_samples, classes)
    order = np.argsort(~is_first, kind="stable")
    patch_samples = PatchSamples(*(own[order] for own in patch_samples[:4]), *patch_samples[4:])  # type: ignore[call-arg,arg-type]
    first, labels = int(is_first.sum()), classes[patch_samples.owners]
    patches = patch_samples.patches.reshape(-1, patch_samples.patches.shape[2])
    covariance = _mixed(
        patch_samples, kernel_with_samples(patch_samples, patches)
    ) + NOISE * np.eye(len(labels))
    factor, prior = np.linalg.cholesky(covariance), _widened(patch_samples.prior, count)
    targets = _targets(factor, labels, prior, first)

    def head_of(solved: np.ndarray, held: np.ndarray) -> Head:
        known = len(solved) - len(held)
        shared = (patch_samples.weights[:known, :, None] * solved[:known, None]).reshape(-1, count)
        anchors = np.concatenate([patches[: len(shared)], held])
        return Head(anchors, np.concatenate([shared, solved[known:]]).astype(np.float32))

    begun = solve_triangular(factor, targets, lower=True)[:first]
    begun = head_of(np.linalg.solve(factor[:first, :first].T, begun), patches[:0])
    ranked = classes_in_order(np.concatenate([labels[:first], np.arange(count)]))
    held = _pseudo_labelled(begun, pool, ranked) if first < len(labels) else patches[:0]
    across = kernel_with_samples(patch_samples, held) if len(held) else np.empty((len(labels), 0))
    among = rbf_kernel(held, held) + HOLD_NOISE * np.eye(len(held))
    solved = np.linalg.solve(
        np.block([[covariance, across], [across.T, among]]),
        np.concatenate([targets, rbf_kernel(held, begun.anchors) @ begun.coefficients]),
    )
    return HeadFit(
        head_of(solved, held),
        patch_samples,
        factor,
        _contradictions(factor, patch_samples, labels, count),
    )


def _mixed(patch_samples: PatchSamples, by_patch: np.ndarray) -> np.ndarray:
    parts = by_patch.reshape(len(by_patch), *patch_samples.weights.shape)
    return np.einsum("asp,sp->as", parts, patch_samples.weights).astype(float)


def _first(patch_samples: PatchSamples, classes: np.ndarray) -> np.ndarray:
    """Which spots make the first map. A model that is corrected has made that already."""
    owners = np.unique(patch_samples.owners)
    if patch_samples.prior.shape[1]:
        return np.zeros(len(patch_samples.owners), bool)
    early = [owners[classes[owners] == index][:FIRST] for index in np.unique(classes)]
    return np.isin(patch_samples.owners, np.concatenate(early))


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


def _pseudo_labelled(begun: Head, pool: Sequence[Candidates], classes: list[int]) -> np.ndarray:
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
    factor: np.ndarray, patch_samples: PatchSamples, labels: np.ndarray, count: int
) -> dict[int, int]:
    """Leave each sample out, which has a closed form, and see what the others make of it."""
    inverse, truth = cho_solve((factor, True), np.eye(len(factor))), np.eye(count)[labels]
    solved, found = inverse @ (truth - 1 / count), {}
    for owner in np.unique(patch_samples.owners):
        rows = np.flatnonzero(patch_samples.owners == owner)
        label = labels[rows[0]]
        scores = (truth[rows] - np.linalg.solve(inverse[np.ix_(rows, rows)], solved[rows])).mean(0)
        has_peers = np.count_nonzero(labels == label) > len(rows)
        if has_peers and (margin := scores.max() - scores[label]) > CONTRADICTION:
            found[int(owner)] = (margin, int(scores.argmax()))
    return {owner: found[owner][1] for owner in sorted(found, key=lambda owner: -found[owner][0])}
