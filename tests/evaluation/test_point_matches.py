import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from rsseg_tf.evaluation.point_matches import default_distance, match_points

# Whole numbers make ties, points on one spot, and pairs at exactly the distance.
POINTS = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4)), max_size=6)


def best_of_all_pairings(true, predicted, within):
    """Return minus the number of pairs, and their total distance."""
    if not true:
        return 0, 0.0
    options = [best_of_all_pairings(true[1:], predicted, within)]
    for index, point in enumerate(predicted):
        if (distance := math.dist(true[0], point)) <= within:
            others = predicted[:index] + predicted[index + 1 :]
            pairs, total = best_of_all_pairings(true[1:], others, within)
            options.append((pairs - 1, total + distance))
    return min(options)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(POINTS, POINTS, st.sampled_from([0.5, 1, 2, 3]))
def test_no_pairing_has_more_pairs_or_as_many_that_are_closer(true, predicted, within):
    ours, theirs, distances = match_points(
        np.reshape(true, (-1, 2)), np.reshape(predicted, (-1, 2)), within
    )
    pairs, total = best_of_all_pairings(true, predicted, within)
    assert len(set(ours)) == len(set(theirs)) == len(distances) == -pairs
    assert distances.sum() == pytest.approx(total)
    apart = [math.dist(true[a], predicted[b]) for a, b in zip(ours, theirs, strict=True)]
    assert distances == pytest.approx(apart)


@pytest.mark.parametrize(("count", "within"), [(250, 4), (400, 6), (400, 15), (600, 8)])
def test_a_crowd_is_paired_as_by_the_dense_hungarian_method(count, within):
    rng = np.random.default_rng(count)
    true, predicted = rng.uniform(0, 100, (400, 2)), rng.uniform(0, 100, (count, 2))
    costs = cdist(true, predicted)
    ours, theirs = linear_sum_assignment(np.where(costs <= within, costs, 1e6))
    near = costs[ours, theirs] <= within
    found = match_points(true, predicted, within)
    assert (found[0].tolist(), found[1].tolist()) == (ours[near].tolist(), theirs[near].tolist())


@pytest.mark.parametrize(
    ("spacing", "pixel_size", "expected"),
    [
        (4, 0.6, 6),  # an orchard in the paper's imagery
        (40, 0.6, 6),
        (2.6, 0.05, 1.3),  # parked cars
        (80, 0.05, 6),  # scattered animals
        (300, 10, 100),  # ships
        (44, None, 22),
        (900, None, 50),
    ],
)
def test_the_default_distance_follows_the_spacing_within_bounds(spacing, pixel_size, expected):
    row = np.arange(5)[:, None] * [spacing, 0]
    assert default_distance([row, np.r_[row, row], row[:1], row[:0]], pixel_size) == expected
