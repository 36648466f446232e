"""95 % intervals of a stratified proportion, which also hold when what is counted is rare.

They are score intervals, as Wilson's is for one stratum: a value is judged by the variance that the
estimate would have if it were the true one, and not by the variance of the sample, which is 0 when
no error was found.
"""

from typing import NamedTuple

import numpy as np

NORMAL_95 = 1.959964
SKEWNESS = (NORMAL_95**2 - 1) / 6  # the first term of the Cornish-Fisher expansion
# In points. With 0, the interval of one stratum is about the mid-p one, which falls short of 95 %
# for some rates. With 1/2 it is about Clopper and Pearson's, which is wider than most rates need.
CONTINUITY = 1 / 3
LOG_MULTIPLIERS, BISECTIONS = (0.0, 40.0), 28


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


def stratified_interval(
    hits: np.ndarray, unknown: np.ndarray, sizes: np.ndarray, weights: np.ndarray
) -> Interval:
    """Bound the sum of `weights` times the strata's rates. The strata are the last axis.

    Of a stratum's `sizes` points, `hits` count and `unknown` others might. A stratum without points
    may have any rate.
    """
    hits, unknown, sizes, weights = np.broadcast_arrays(hits, unknown, sizes, weights)
    low = weights * (1 - _highest_rates(sizes - hits, sizes, weights))
    high = weights * _highest_rates(hits + unknown, sizes, weights)
    return Interval(low.sum(-1), high.sum(-1))


def part_interval(
    part: np.ndarray, of_part: Interval, rest: np.ndarray, of_rest: Interval
) -> Interval:
    """Bound part / (part + rest), from independent estimates of the two and their intervals."""
    return Interval(
        _lowest_part(part, of_part.low, rest, of_rest.high),
        1 - _lowest_part(rest, of_rest.low, part, of_part.high),
    )


def _lowest_part(a: np.ndarray, a_low: np.ndarray, b: np.ndarray, b_high: np.ndarray) -> np.ndarray:
    """Fieller's bound, with each variance recovered from an interval's side (MOVER).

    It is r / (1 + r) for the lesser root of (a - r b)^2 = (a - a_low)^2 + r^2 (b_high - b)^2.
    """
    constant, square = a_low * (2 * a - a_low), b_high * (2 * b - b_high)
    whole = constant + a * b + np.sqrt(np.maximum((a * b) ** 2 - constant * square, 0))
    return np.asarray(constant / np.where(constant > 0, whole, 1))


def _highest_rates(hits: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the strata's rates at the highest weighted sum that the score test accepts."""
    seen = np.where(sizes > 0, hits / np.maximum(sizes, 1), 1)
    steps = weights / np.maximum(sizes, 1)  # what one point adds to the sum
    accepted, refused = (np.full((*seen.shape[:-1], 1), end) for end in LOG_MULTIPLIERS)
    for _ in range(BISECTIONS):
        middle = (accepted + refused) / 2
        rates = _likeliest_rates(seen, np.exp(middle) * steps)
        holds = _is_plausible(rates, seen, weights, steps)[..., None]
        accepted, refused = np.where(holds, middle, accepted), np.where(holds, refused, middle)
    return _likeliest_rates(seen, np.exp(accepted) * steps)


def _likeliest_rates(seen: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Maximise the likelihood under a Lagrange multiplier: solve p - seen = pull p (1 - p).

    Each of the root's two forms is used where it does not cancel.
    """
    summed = np.abs(pull - 1) + np.sqrt((pull - 1) ** 2 + 4 * pull * seen)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.where(pull < 1, 2 * seen / summed, summed / (2 * pull))
    return np.clip(rates, seen, 1)


def _is_plausible(
    rates: np.ndarray, seen: np.ndarray, weights: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Whether `rates` would give a sum as low as the one seen in at least 2.5 % of samples."""
    variances = weights * steps * rates * (1 - rates)
    variance = variances.sum(-1)
    shifts = steps * (CONTINUITY - SKEWNESS * (1 - 2 * rates))
    shift = (variances * shifts).sum(-1) / np.where(variance > 0, variance, 1)
    error = np.sqrt(variance)
    # The expansion fails where far less than one hit is expected, and nothing is refused there.
    reach = np.maximum(NORMAL_95 * error + shift, error)
    return np.asarray((weights * (rates - seen)).sum(-1) <= reach)
