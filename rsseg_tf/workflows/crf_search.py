"""Choosing CRF parameters on labelled samples, one parameter at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsseg_tf.crf.methods import refine_block
from rsseg_tf.crf.settings import CrfSettings
from rsseg_tf.evaluation.scores import confusion_matrix
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.support.parallel import ordered_map, usable_cores

_KERNELS: dict[str, tuple[float, ...]] = {
    "appearance_weight": (1, 3, 6),
    "appearance_sigma": (4, 12, 30),
    "colour_sigma": (5, 10, 20),
    "smoothness_weight": (0, 1, 2, 4),
}
CANDIDATES: dict[str, dict[str, tuple[float, ...]]] = {
    "crf": _KERNELS,
    "superpixel-crf": {"superpixel_size": (4, 8, 16), "confidence": (0.7, 0.9, 0.99), **_KERNELS},
}


class Sample(NamedTuple):
    probabilities: np.ndarray
    guide: np.ndarray
    truth: np.ndarray


def confusion_of(
    samples: Sequence[Sample], method: str | None, settings: CrfSettings
) -> np.ndarray:
    """Return the confusion matrix of the samples after `method`, or as they are."""

    def count(sample: Sample) -> np.ndarray:
        if method is None:
            labels = most_likely(sample.probabilities)
        else:
            labels = refine_block(sample.probabilities, sample.guide, method, settings)
        return confusion_matrix(sample.truth, labels, len(sample.probabilities))

    return np.sum(list(ordered_map(count, samples, min(usable_cores(), 16))), 0)


def trials(method: str) -> int:
    """Return how many settings `search` tries from the defaults."""
    return 1 + sum(len(values) - 1 for values in CANDIDATES[method].values())


def search(
    method: str, start: CrfSettings, score: Callable[[CrfSettings], float]
) -> tuple[CrfSettings, float]:
    """Return the best settings met in one pass over the parameters, and their score."""
    scores = {start: score(start)}
    for name, values in CANDIDATES[method].items():
        best = max(scores, key=scores.__getitem__)
        for value in values:
            candidate = CrfSettings.model_validate(best.model_dump() | {name: value})
            if candidate not in scores:
                scores[candidate] = score(candidate)
    return max(scores.items(), key=lambda entry: entry[1])
