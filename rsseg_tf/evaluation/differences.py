"""The difference between two results, with a paired bootstrap interval."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.evaluation.scores import class_scores, point_ratios, unit_counts

RESAMPLES = 5000
POINT_F1 = "point_f1"  # the mean F1 of the classes with points


class Difference(NamedTuple):
    """A difference with its 95 % interval, which takes at least two scenes or blocks."""

    value: float
    low: float | None
    high: float | None

    def text(self, scale: float = 1, digits: int = 4) -> str:
        value, low, high = (f"{(number or 0) * scale:+.{digits}f}" for number in self)
        if self.low is None or self.high is None:
            return f"{value} (one scene: no interval)"
        verdict = "" if self.low > 0 or self.high < 0 else ", no difference shown"
        return f"{value} [{low}, {high}]{verdict}"


def metric_of(confusion: np.ndarray, metric: str) -> np.ndarray:
    """Return a score, as `evaluate` names it, of (..., classes, classes).

    `POINT_F1` is of (..., classes, outcomes) instead.
    """
    if metric == "overall_accuracy":
        return np.trace(confusion, axis1=-2, axis2=-1) / np.maximum(confusion.sum((-2, -1)), 1)
    values = (point_ratios if metric == POINT_F1 else class_scores)(confusion)[metric.split("_")[1]]
    values = values[..., :-1] if metric.endswith("_without_clutter") else values
    return np.nansum(values, -1) / np.maximum((~np.isnan(values)).sum(-1), 1)


def unit_confusions(
    groups: Sequence[Sequence[Mapping[str, Any]]], labels: str = "full"
) -> tuple[list[np.ndarray], str]:
    """Return (seeds, units, classes, classes) for each group of `evaluate`'s results.

    The units are "blocks" if all results have those, and else "scenes". A further column holds the
    unpredicted pixels, if there are any.
    """
    by_blocks = all("blocks" in result for group in groups for result in group)
    counts = [np.array([unit_counts(r, labels, by_blocks) for r in group]) for group in groups]
    if not any(own[..., -1].any() for own in counts):
        counts = [own[..., :-1] for own in counts]
    return counts, "blocks" if by_blocks else "scenes"


def resamples(units: int) -> Iterator[np.ndarray]:
    """Yield batches of (draws, units): how often a bootstrap draws each unit. They never vary."""
    rng = np.random.default_rng(0)
    for _ in range(RESAMPLES // 100):
        yield rng.multinomial(units, np.full(units, 1 / units), 100).astype(float)


def paired_difference(first: np.ndarray, second: np.ndarray, metric: str) -> Difference:
    """Return second - first, each (seeds, units, classes, classes) and averaged over its seeds.

    Both are scored on the same resampled units, which are scenes or blocks of ground. So the
    interval says how much the difference owes to the choice of ground, but not of seeds.
    """
    scored = first.any((0, 2, 3)) | second.any((0, 2, 3))
    first, second = first[:, scored], second[:, scored]
    units = first.shape[1]

    def gap(weights: np.ndarray) -> np.ndarray:
        a, b = (
            metric_of(np.tensordot(weights, x, (1, 1)), metric).mean(1) for x in (first, second)
        )
        return b - a

    value = float(gap(np.ones((1, units)))[0])
    if units < 2:
        return Difference(value, None, None)
    low, high = np.percentile(np.concatenate(list(map(gap, resamples(units)))), (2.5, 97.5))
    return Difference(value, float(low), float(high))
