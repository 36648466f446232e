"""Which proposals are whole objects: Gaussian-process classification from a user's examples.

The prior mean is a logistic regression on cues that hold for any class, as each is SAM's own or
is measured against the examples. The process corrects it near the proposals whose answer is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import expit, logit

from rsseg_tf.outlining.network import STRIDE
from rsseg_tf.outlining.overlaps import REJECTED, overlaps
from rsseg_tf.outlining.proposals import SPACING, Proposal, form_of
from rsseg_tf.saved.ranker import Cues, Ranker, packed, unpacked

# Fitted to proposals on the drone set's training blocks. `benchmarks.few_objects --fit` fits anew.
WEIGHTS = {
    "score": 0.2, "votes": 0.77, "agreement": -0.44, "one_piece": 1.41, "inside": 4.97,
    "around": -0.5, "odd_size": -0.24, "ragged": -2.8, "elongated": -1.35, "likeness": 1.72,
    "contrast": 3.58,
}  # fmt: skip
BIAS = -9.16
LEAST_CONFIDENCE = 0.35  # the best threshold for F1 is about half of that F1
VARIANCE, SHARPNESS, OFFSET = 3.0, 1.5, 0.3  # of the kernel, in logits
USUAL_SPREAD, USUAL_WEIGHT = 0.5, 2  # of log areas, and for how many examples that counts
MOST_MISTAKES, MISTAKE_WEIGHT = 20, 0.5  # of the proposals on samples of other classes


class Examples(NamedTuple):
    """What the user has said about one class, as polygons."""

    outlines: np.ndarray
    features: np.ndarray  # of each outline, at each scale that shows it whole
    owners: np.ndarray  # the outline of each of those
    rejected: np.ndarray
    others: np.ndarray  # the samples of other classes


def wholeness(iou: np.ndarray) -> np.ndarray:
    """Return how far proposals count as whole, from their IoU with an object."""
    return np.clip((iou - 0.35) / 0.35, 0, 1)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-6)


def _directions(ranker: Ranker, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how shapes differ from the usual proposal, and from their own surroundings."""
    inside, around = features.astype(np.float32).swapaxes(0, 1)
    return _unit(inside - np.array(ranker.centre, np.float32)), _unit(inside - around)


def _kernel(ranker: Ranker, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ours, theirs = (np.concatenate(_directions(ranker, own), 1) for own in (a, b))
    return VARIANCE * np.exp(SHARPNESS * (ours @ theirs.T / 2 - 1)) + OFFSET


def cues_of(
    ranker: Ranker, proposals: Sequence[Proposal], grain: float, unseen: np.ndarray | None = None
) -> Cues:
    """`grain` is the side of a model's pixel. `unseen` hides some (proposals, examples) pairs."""
    _, form, features, score, cells, one_piece, votes, inside, around = map(
        np.array, zip(*proposals, strict=True)
    )
    looks, contrasts = _directions(ranker, features)
    known_looks, known_contrasts = _directions(ranker, unpacked(ranker.examples))
    seen = np.ones((len(proposals), len(known_looks)), bool) if unseen is None else ~unseen
    seen |= ~seen.any(1, keepdims=True)  # with one example there is no other to go by
    oddness = (form[:, 0] - 2 * np.log(grain) - ranker.log_area) / ranker.log_area_spread
    return Cues(
        logit(score.clip(0.02, 0.98)),
        np.log(votes),
        np.log(np.minimum(votes * (SPACING / STRIDE) ** 2 / cells, 1.5)),
        one_piece,
        inside,
        around,
        np.minimum(np.abs(oddness), 4),
        np.maximum(ranker.solidity - form[:, 1], 0),
        np.maximum(form[:, 2] - ranker.log_elongation, 0),
        np.where(seen, looks @ known_looks.T, -1).max(1),
        (contrasts * _unit(seen @ known_contrasts)).sum(1),
    )


def _prior(ranker: Ranker, cues: Cues) -> np.ndarray:
    return np.array([ranker.weights[name] for name in cues._fields]) @ np.array(cues) + ranker.bias


def confidences(ranker: Ranker, proposals: Sequence[Proposal], grain: float) -> np.ndarray:
    """Return the probability that each proposal is a whole object."""
    if not proposals:
        return np.empty(0)
    near = _kernel(ranker, np.array([own.features for own in proposals]), unpacked(ranker.anchors))
    return expit(_prior(ranker, cues_of(ranker, proposals, grain)) + near @ ranker.coefficients)


def fit_ranker(
    examples: Examples, proposals: Sequence[Proposal], size: float, grain: float
) -> Ranker:
    """`proposals` are those around the examples, and `size` is a usual object's longer side."""
    log_areas, solidities, elongations = np.array(list(map(form_of, examples.outlines))).T
    squares = len(log_areas) * log_areas.var() + USUAL_WEIGHT * USUAL_SPREAD**2
    features = np.array([own.features for own in proposals]).reshape(
        -1, *examples.features.shape[1:]
    )
    usual = np.concatenate([features[:, 0], examples.features[:, 1]]).mean(0, np.float32)
    ranker = Ranker(
        size=size / grain,
        log_area=log_areas.mean() - 2 * np.log(grain),
        log_area_spread=np.sqrt(squares / (len(log_areas) + USUAL_WEIGHT)),
        solidity=np.median(solidities),
        log_elongation=elongations.max(),
        weights=WEIGHTS,
        bias=BIAS,
        centre=tuple(usual.astype(float).round(4).tolist()),
        examples=packed(examples.features),
    )
    if not proposals:
        return ranker
    polygons = np.array([own.polygon for own in proposals], object)
    # An example is left out of the cues of its own proposals, or those would look too good.
    unseen = shapely.intersects(polygons[:, None], examples.outlines)[:, examples.owners]
    prior = _prior(ranker, cues_of(ranker, proposals, grain, unseen))
    if not (answers := _answers(examples, polygons, prior)):
        return ranker
    rows, targets, weights = map(np.array, zip(*answers, strict=True))
    kernel = _kernel(ranker, features[rows], features[rows]).astype(float)
    coefficients = _posterior_mode(kernel, prior[rows], targets, weights).round(4)
    learnt = {"anchors": packed(features[rows]), "coefficients": tuple(coefficients.tolist())}
    return ranker.model_copy(update=learnt)


def _answers(
    examples: Examples, polygons: np.ndarray, prior: np.ndarray
) -> list[tuple[int, float, float]]:
    """Return the proposals to learn from, each with its target and its weight.

    An outline gives two: the likeliest that matches it, and the likeliest part or merger.
    """
    found, pairs = [], overlaps(polygons, examples.outlines)
    is_wrong = (pairs.iou < 0.45) & (np.maximum(pairs.of_ours, pairs.of_theirs) > 0.5)
    for kind in (pairs.iou > 0.55, is_wrong):
        for outline in np.unique(pairs.theirs[kind]):
            own = np.flatnonzero(kind & (pairs.theirs == outline))
            best = own[prior[pairs.ours[own]].argmax()]
            found.append((pairs.ours[best], float(wholeness(pairs.iou[best])), 1.0))
    pairs = overlaps(polygons, examples.rejected)
    for rejected in np.unique(pairs.theirs[pairs.iou > REJECTED]):
        found.append((pairs.ours[np.where(pairs.theirs == rejected, pairs.iou, 0).argmax()], 0, 1))
    mistakes = np.flatnonzero(overlaps(polygons, examples.others).clashing(len(polygons)))
    worst = mistakes[np.argsort(-prior[mistakes], kind="stable")[:MOST_MISTAKES]]
    return found + [(row, 0.0, MISTAKE_WEIGHT) for row in worst]


def _posterior_mode(
    kernel: np.ndarray, prior: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the anchors' coefficients, by damped Newton steps."""
    coefficients = np.zeros(len(prior))
    for _ in range(20):
        shares = expit(prior + kernel @ coefficients)
        # With a least curvature, a very wrong prior cannot make a step overshoot.
        curvature = weights * np.maximum(shares * (1 - shares), 0.1)
        slope = weights * (targets - shares) - coefficients
        coefficients += np.linalg.solve(np.eye(len(prior)) + curvature[:, None] * kernel, slope)
    return coefficients
