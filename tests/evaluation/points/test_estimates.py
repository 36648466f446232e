import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rsseg_tf.evaluation.points.estimates import estimates
from rsseg_tf.evaluation.points.strata import allocation

# The worked example of Olofsson et al. (2014): its points, and its map in hectares.
COUNTS = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
HECTARES = np.array([18_000, 13_500, 288_000, 580_500])


def test_the_papers_example_gives_the_papers_results():
    found = estimates(COUNTS, HECTARES)
    areas, margins = (own * HECTARES.sum() for own in found.share)
    assert areas == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert margins == pytest.approx([6158, 3756, 15_510, 16_282], abs=1)
    assert np.round(found.accuracy, 2).tolist() == [0.95, 0.02]
    assert np.round(found.users_accuracy, 2).tolist() == [
        [0.88, 0.73, 0.93, 0.96],
        [0.07, 0.10, 0.04, 0.02],
    ]
    assert np.round(found.producers_accuracy.value, 2).tolist() == [0.75, 0.85, 0.93, 0.96]


def test_each_margin_is_the_spread_of_its_estimate_over_repeated_samples():
    counts, rng = 10 * COUNTS, np.random.default_rng(0)
    sizes = counts.sum(1)
    again = [
        estimates(rng.multinomial(sizes, counts / sizes[:, None]), HECTARES) for _ in range(999)
    ]
    for index, own in enumerate(estimates(counts, HECTARES)):
        spread = np.std([each[index].value for each in again], 0)
        assert own.margin == pytest.approx(1.96 * spread, rel=0.08)


@given(
    arrays(int, (3, 3), elements=st.integers(0, 9)), arrays(int, 3, elements=st.integers(1, 999))
)
def test_shares_add_up_and_have_margins_however_thin_the_strata(counts, areas):
    found = estimates(counts, areas)
    assert found.share.value.sum() == pytest.approx(1)
    assert (found.share.margin >= areas[counts.sum(1) == 0].sum() / areas.sum() - 1e-9).all()
    assert 0 <= found.accuracy.value <= 1 + 1e-9
    assert (found.accuracy.margin > 0) or (counts.sum(1) > 1).all()
    assert np.array_equal(np.isnan(found.users_accuracy.value), counts.sum(1) == 0)


@given(arrays(int, 5, elements=st.integers(0, 500)).filter(np.any), st.integers(10, 300))
def test_every_stratum_gets_points_and_a_larger_one_no_fewer(pixels, count):
    given = allocation(pixels * 0.25, pixels, count)
    assert given.sum() == min(count, pixels.sum())
    assert (np.minimum(pixels, 2) <= given).all()
    assert (given <= pixels).all()
    assert not ((pixels[:, None] > pixels) & (given[:, None] < given)).any()
