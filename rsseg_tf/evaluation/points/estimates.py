"""Accuracy and area from a stratified sample (Olofsson et al., 2014, equations 1 to 11)."""

from typing import NamedTuple

import numpy as np

NORMAL_95 = 1.96


class Estimate(NamedTuple):
    """NaN where a value is not defined. The margin is half of a 95 % interval."""

    value: np.ndarray
    margin: np.ndarray


class Estimates(NamedTuple):
    accuracy: Estimate
    users_accuracy: Estimate
    producers_accuracy: Estimate
    share: Estimate  # of the mapped ground, for each class


def estimates(counts: np.ndarray, areas: np.ndarray) -> Estimates:
    """`counts` are points by (the map's class, the true class), and `areas` those on the map.

    The paper needs two points in each stratum. One with a single point gets the largest variance
    there can be. One with none is taken to be mapped right, and all of its area joins the margins.
    """
    weights, sizes = areas / areas.sum(), counts.sum(1, keepdims=True)
    rates = np.where(sizes > 0, counts / np.maximum(sizes, 1), np.eye(len(counts)))
    spreads = np.where(sizes > 1, rates * (1 - rates) / np.maximum(sizes - 1, 1), 0.25 * sizes)
    cells, variances = weights[:, None] * rates, weights[:, None] ** 2 * spreads
    unseen, shares = weights[sizes[:, 0] == 0].sum(), cells.sum(0)
    own = variances.diagonal()
    seen = np.where(sizes[:, 0] > 0, 1, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = cells.diagonal() / shares * np.where(weights > 0, seen, 1)
        missed = np.maximum(variances.sum(0) - own, 0)
        variance = ((1 - found) ** 2 * own + found**2 * missed) / shares**2
    return Estimates(
        Estimate(np.trace(cells), NORMAL_95 * np.sqrt(own.sum()) + unseen),
        Estimate(rates.diagonal() * seen, NORMAL_95 * np.sqrt(spreads.diagonal()) * seen),
        Estimate(found, NORMAL_95 * np.sqrt(variance)),
        Estimate(shares, NORMAL_95 * np.sqrt(variances.sum(0)) + unseen),
    )
