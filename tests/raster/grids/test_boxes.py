import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.raster.previews import decimated

sides = st.integers(1, 90)


@given(sides, sides, st.integers(1, 40), st.integers(1, 40))
def test_blocks_cover_each_pixel_once(height, width, rows, columns):
    seen = np.zeros((height, width), int)
    for box in Box(0, 0, height, width).blocks(rows, columns):
        seen[box.slices] += 1
    assert (seen == 1).all()


@given(sides, sides, st.integers(1, 40), st.floats(0, 0.9))
def test_grid_tiles_cover_the_scene_and_are_whole(height, width, tile, overlap):
    seen = np.zeros((height, width), bool)
    for box in grid_tiles(Box(0, 0, height, width), tile, overlap):
        assert seen[box.slices].shape == box.shape == (min(tile, height), min(tile, width))
        seen[box.slices] = True
    assert seen.all()


@given(st.integers(1, 5000), st.integers(1, 2000), st.integers(20, 300))
def test_thinning_by_blocks_equals_slicing(height, width, side):
    data = np.add.outer(np.arange(height, dtype="int32") * 2000, np.arange(width, dtype="int32"))
    step = -(-max(height, width) // side)
    result = decimated(lambda box: data[box.slices], Box(0, 0, height, width), side)
    np.testing.assert_array_equal(result, data[::step, ::step])


@given(st.integers(2, 9), st.integers(0, 99))
def test_most_likely_is_argmax_also_with_ties(classes, seed):
    values = np.random.default_rng(seed).integers(3, size=(classes, 6, 7)).astype("float32")
    expected = values.argmax(0)
    values[:, 0, 0], expected[0, 0] = np.nan, 255
    np.testing.assert_array_equal(most_likely(values), expected)
