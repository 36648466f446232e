import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import binom, binomtest

from benchmarks import margins
from rsseg_tf.evaluation.assessment.estimates import estimates
from rsseg_tf.evaluation.assessment.strata import allocation

# The worked example of Olofsson et al. (2014): its points, and its map in hectares.
COUNTS = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
HECTARES = np.array([18_000, 13_500, 288_000, 580_500])


def test_the_papers_example_gives_the_papers_results():
    found = estimates(COUNTS, HECTARES)
    areas, low, high = (own * HECTARES.sum() for own in found.share)
    assert areas == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert np.round(found.accuracy.value, 2) == 0.95
    assert np.round(found.users_accuracy.value, 2).tolist() == [0.88, 0.73, 0.93, 0.96]
    assert np.round(found.producers_accuracy.value, 2).tolist() == [0.75, 0.85, 0.93, 0.96]
    printed = np.array([6158, 3756, 15_510, 16_282])
    errors = margins.standard_errors(COUNTS, HECTARES)[-1] * HECTARES.sum()
    assert 1.96 * errors == pytest.approx(printed, abs=1)
    assert (high - low)[2:] / 2 == pytest.approx(printed[2:], rel=0.1)


def test_with_many_points_an_interval_is_the_spread_of_its_estimate_over_repeated_samples():
    counts, rng = 100 * COUNTS, np.random.default_rng(0)
    sizes = counts.sum(1)
    again = estimates(rng.multinomial(sizes, counts / sizes[:, None], (999, 4)), HECTARES)
    for own, others in zip(estimates(counts, HECTARES), again, strict=True):
        assert (own.high - own.low) / 2 == pytest.approx(1.96 * others.value.std(0), rel=0.08)


@pytest.mark.parametrize("size", [2, 6, 20, 100])
def test_one_stratum_is_covered_at_every_rate(size):
    right, rates = np.arange(size + 1), np.linspace(0, 1, 2001)[:, None]
    counts = np.zeros((size + 1, 2, 2), int)
    counts[:, 0] = np.column_stack([right, size - right])
    _, low, high = estimates(counts, np.array([1, 0])).accuracy
    assert (binom.pmf(right, size, rates) * ((low <= rates) & (rates <= high))).sum(1).min() > 0.94
    exact = np.array([binomtest(own, size).proportion_ci() for own in right])
    assert np.column_stack([low, high]) == pytest.approx(exact, abs=0.3 / size)


@pytest.mark.parametrize(("answered", "drawn"), [(20, 500), (50, 50), (500, 500)])
@pytest.mark.parametrize("index", [1, 4, 7], ids=["usual", "rare errors", "hidden classes"])
def test_intervals_hold_the_truth_of_every_class(index, answered, drawn):
    pixels = margins.synthetic_maps()[index]
    found = estimates(margins.samples(pixels, answered, drawn), pixels.sum(1))
    assert np.concatenate(margins.coverage(pixels, found)).min() >= 0.93


def test_intervals_of_large_classes_are_hardly_wider_than_the_papers():
    pixels = margins.synthetic_maps()[1]
    ratios = margins.widening(pixels, margins.samples(pixels, 500, 500, draws=200))
    assert np.concatenate(ratios).max() < 1.2


SOME_COUNTS = arrays(int, (3, 3), elements=st.integers(0, 9))
SOME_AREAS = arrays(int, 3, elements=st.integers(1, 10**9))


@given(SOME_COUNTS, SOME_AREAS)
def test_shares_add_up_and_have_intervals_however_thin_the_strata(counts, areas):
    found = estimates(counts, areas)
    assert found.share.value.sum() == pytest.approx(1)
    unseen = areas[counts.sum(1) == 0].sum() / areas.sum()
    assert (found.share.high - found.share.low >= unseen - 1e-9).all()
    assert np.array_equal(np.isnan(found.users_accuracy.value), counts.sum(1) == 0)
    for own in found:
        holds = (own.low >= 0) & (own.low < own.high) & (own.high <= 1)
        assert (holds | np.isnan(own.value)).all()


@given(SOME_COUNTS, SOME_COUNTS, SOME_AREAS)
def test_intervals_allow_for_whatever_the_skipped_points_show(counts, hidden, areas):
    found = estimates(counts, areas, hidden.sum(1))
    for own, without, filled in zip(
        found, estimates(counts, areas), estimates(counts + hidden, areas), strict=True
    ):
        assert np.array_equal(own.value, without.value, equal_nan=True)
        assert not ((filled.value < own.low - 1e-9) | (filled.value > own.high + 1e-9)).any()


@given(arrays(int, 5, elements=st.integers(0, 500)).filter(np.any), st.integers(10, 300))
def test_every_stratum_gets_points_and_a_larger_one_no_fewer(pixels, count):
    given = allocation(pixels * 0.25, pixels, count)
    assert given.sum() == min(count, pixels.sum())
    assert (np.minimum(pixels, 2) <= given).all()
    assert (given <= pixels).all()
    assert not ((pixels[:, None] > pixels) & (given[:, None] < given)).any()
