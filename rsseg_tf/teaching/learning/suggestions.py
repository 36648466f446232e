"""Where one more sample would settle the most doubt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.linalg import solve_triangular
from scipy.ndimage import gaussian_filter

from rsseg_tf.teaching.learning.candidate_pool import Candidates
from rsseg_tf.teaching.learning.head import GAIN, NOISE, HeadFit, kernel_with_samples, rbf_kernel

CANDIDATES = 600
UNSURE_ANSWER = 0.2  # the noise of a sample at such a place, which often lies near a border
RARE = 0.02  # of the map; a class counts for more the rarer it is, down to this
INNER = 0.25  # of the patches; with fewer away from the edge, any may be suggested
APART = 2  # patches from a sample and from each other


class Suggestions(NamedTuple):
    """The best place first."""

    points: np.ndarray  # column and row, in the model's pixels
    doubt: np.ndarray  # from 0 to 1
    guesses: np.ndarray  # the two likeliest classes


def _doubts(fit: HeadFit, candidates: Candidates) -> tuple[np.ndarray, ...]:
    scores = GAIN * fit.head.scores(candidates.cells, candidates.prior)
    shares = np.exp(scores - scores.max(-1, keepdims=True))
    shares /= shares.sum(-1, keepdims=True)
    doubt = 1 - np.diff(np.sort(shares)[..., -2:])[..., 0]
    # Every border is in doubt. A doubtful stretch of ground is what is worth a look.
    parts = (
        shares,
        doubt,
        gaussian_filter(doubt, 1),
        candidates.cells,
        candidates.centres,
        candidates.inner,
    )
    return tuple(own[candidates.counted] for own in parts)


def suggest(
    fit: HeadFit, pool: Sequence[Candidates], marked: np.ndarray, patch: int, count: int
) -> Suggestions:
    """Choose one place after another, each as if those before it were marked already.

    A place is worth the variance that it would take from all the doubtful patches. So it is
    unsure, like much other ground, and unlike both the `marked` shapes and the other places.
    """
    parts = zip(*(_doubts(fit, candidates) for candidates in pool), strict=True)
    shares, doubt, around, cells, centres, inner = map(np.concatenate, parts)
    common = np.bincount(shares.argmax(1), minlength=shares.shape[1]) / max(1, len(shares))
    luck = np.sqrt(np.random.default_rng(len(marked)).random(len(doubt)))
    at = np.argsort(-around * luck)
    at = (at[inner[at]] if inner.mean() > INNER else at)[: max(CANDIDATES, 4 * count)]
    near = shapely.STRtree(marked).query(shapely.points(centres[at]), "dwithin", APART * patch / 2)
    at, chosen = np.delete(at, near[0]), list[int]()
    if len(at) and len(marked) and count:
        explained = solve_triangular(
            fit.factor, kernel_with_samples(fit.patch_samples, cells[at]), lower=True
        )
        covariance = (rbf_kernel(cells[at], cells[at]) - explained.T @ explained).astype(np.float32)
        stakes = (doubt[at] / np.maximum(shares[at] @ common, RARE)).astype(np.float32)
        free = np.ones(len(at), bool)
        while free.any() and len(chosen) < count:
            variances = covariance.diagonal()
            worth = around[at] * (stakes @ covariance**2) / (variances + UNSURE_ANSWER)
            chosen.append(best := int(np.where(free, worth, -1).argmax()))
            free &= np.hypot(*(centres[at] - centres[at[best]]).T) > APART * patch
            covariance -= np.outer(covariance[best], covariance[best] / (variances[best] + NOISE))
    at = at[chosen]
    return Suggestions(centres[at], doubt[at], np.argsort(-shares[at])[:, :2])
