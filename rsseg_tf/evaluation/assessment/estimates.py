"""Accuracy and area from a stratified sample, by the estimators of Olofsson et al. (2014)."""

from typing import NamedTuple

import numpy as np

from rsseg_tf.evaluation.assessment.intervals import Interval, part_interval, stratified_interval


class Estimate(NamedTuple):
    """A value and its 95 % interval. All are NaN where the value is not defined."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def within(cls, value: np.ndarray, interval: Interval) -> "Estimate":
        value = np.clip(value, 0, 1)  # here and below against rounding
        return cls(value, np.clip(interval.low, 0, value), np.clip(interval.high, value, 1))

    @property
    def margin(self) -> np.ndarray:
        """The larger side of the interval."""
        return np.asarray(np.maximum(self.value - self.low, self.high - self.value))


class Estimates(NamedTuple):
    accuracy: Estimate
    users_accuracy: Estimate
    producers_accuracy: Estimate
    share: Estimate  # of the mapped ground, for each class


def estimates(counts: np.ndarray, areas: np.ndarray, skipped: np.ndarray | int = 0) -> Estimates:
    """`counts` are points by (..., the map's class, the true class); `areas` are those on the map.

    `skipped` are each stratum's further points, which have no answer. The values leave them out,
    and the intervals allow for any answer. So they do for a stratum without an answer, which the
    values take to be mapped right.
    """
    weights, same = areas / areas.sum(), np.eye(len(areas))
    answered, right = counts.sum(-1), counts.diagonal(0, -2, -1)
    sizes = answered + skipped
    unknown = sizes - answered
    rates = np.where(answered[..., None] > 0, counts / np.maximum(answered, 1)[..., None], same)
    users, shares = rates.diagonal(0, -2, -1), weights @ rates
    defined = np.where(answered > 0, 1, np.nan)
    with np.errstate(invalid="ignore"):
        producers = weights * users / shares * np.where(weights > 0, defined, 1)

    by_class = counts.swapaxes(-2, -1), unknown[..., None, :], sizes[..., None, :]
    of_users = stratified_interval(
        right[..., None], unknown[..., None], sizes[..., None], np.ones(1)
    )
    of_producers = part_interval(
        weights * users,
        Interval(weights * of_users.low, weights * of_users.high),
        weights @ (rates * (1 - same)),
        stratified_interval(*by_class, weights * (1 - same)),
    )
    return Estimates(
        Estimate.within(users @ weights, stratified_interval(right, unknown, sizes, weights)),
        Estimate.within(users * defined, of_users),
        Estimate.within(producers, of_producers),
        Estimate.within(shares, stratified_interval(*by_class, weights)),
    )
