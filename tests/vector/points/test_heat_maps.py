import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.points.heat_maps import heat_map
from rsseg_tf.vector.points.peaks import find_points, local_maxima, points_of

WHOLE = Box(0, 0, 70, 90)
EVERYWHERE = np.ones(WHOLE.shape, bool)


def scattered(seed, apart):
    kept = []
    for point in np.random.default_rng(seed).uniform(0, (90, 70), (40, 2)):
        if all(np.hypot(*(point - other)) > apart for other in kept):
            kept.append(point)
    return np.array(kept)


def found_in(heat, valid, side, spread=1.0, spacing=4.0):
    blocks = find_points(
        lambda box: (heat[box.slices], valid[box.slices]), WHOLE, spread, spacing, 0.2, side
    )
    xy = np.concatenate([np.empty((0, 2)), *(peaks.xy for peaks in blocks)])
    return xy[np.lexsort(xy.T)]


@given(st.integers(0, 999), st.floats(1.5, 6))
def test_a_heat_map_is_a_gaussian_of_the_distance_to_the_nearest_point(seed, sigma):
    xy, box = scattered(seed, 0), Box(10, 25, 50, 60)
    centres = np.stack(np.mgrid[box.slices][::-1], -1) + 0.5
    expected = 255 * np.exp(-0.5 * (KDTree(xy).query(centres)[0] / sigma) ** 2)
    assert np.abs(heat_map(xy, box, sigma) - expected).max() < 3.5  # it is cut off at 3 sigmas


@given(st.integers(0, 999), st.floats(1.5, 6))
def test_a_heat_map_gives_its_points_back(seed, sigma):
    xy = scattered(seed, 5)
    back = points_of(heat_map(xy, WHOLE, sigma), EVERYWHERE)
    errors, inner = KDTree(back).query(xy)[0], ((xy > 1) & (xy < (89, 69))).all(1)
    assert len(back) == len(xy)
    assert errors.max() < 0.75 and errors[inner].max() < 0.1 * sigma


@given(st.integers(0, 999), st.integers(9, 60), st.sampled_from([0, 1, 2.5]), st.booleans())
def test_blocks_neither_double_nor_lose_a_point(seed, side, spread, saturated):
    rng = np.random.default_rng(seed)
    heat = heat_map(scattered(seed, 8), WHOLE, 2.0) * (1.3 if saturated else 0.8)
    heat = np.clip(heat + rng.integers(40, size=WHOLE.shape), 0, 255).astype(np.uint8)
    valid = EVERYWHERE.copy()
    valid[20:33, 30:50] = False
    whole = found_in(heat, valid, 100, spread)
    assert np.allclose(found_in(heat, valid, side, spread), whole)
    assert len(whole) > 5 and pdist(whole).min() > 4
    assert valid[whole[:, 1].astype(int), whole[:, 0].astype(int)].all()


def test_a_flat_top_is_one_point_in_its_middle():
    heat = np.zeros(WHOLE.shape, np.uint8)
    heat[20:40, 30:52] = 255
    assert found_in(heat, EVERYWHERE, 100).tolist() == [[41, 30]]


def test_a_peak_is_no_lower_beside_nodata():
    heat, valid = heat_map(np.array([[20.5, 20.5], [60.5, 20.5]]), WHOLE, 4), EVERYWHERE.copy()
    valid[:, 62:] = False
    inland, beside = local_maxima(heat * valid, valid, 2, 0.2).heights
    assert beside >= inland
