import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from rsseg_tf.inference.runtimes import Engine
from rsseg_tf.inference.sliding import SlidingWindow, tapers
from rsseg_tf.raster.pixels import ArrayPixels

sides, windows, overlaps = (
    st.integers(1, 60),
    st.integers(4, 24),
    st.sampled_from([0, 0.125, 0.5, 0.75]),
)


def image(height, width):
    return np.random.default_rng(0).normal(size=(height, width, 3)).astype("float32")


def slide(network, pixels, window, overlap, tta=False, region=None):
    source = ArrayPixels(pixels)
    sliding = SlidingWindow(Engine("test", network, 2), 3, [0, 0, 0], window, overlap, tta)
    return np.moveaxis(
        np.concatenate([v for _, v in sliding.strips(source, region or source.grid.box)], 1), 0, -1
    )


def with_context(x):
    return x + 5 * x.mean((1, 2), keepdims=True) + np.roll(x, 1, 1)


@given(sides, sides, windows, overlaps, st.booleans())
def test_a_pixelwise_network_is_reproduced_at_every_pixel(height, width, window, overlap, tta):
    pixels = image(height, width)
    np.testing.assert_allclose(
        slide(lambda x: x, pixels, window, overlap, tta), softmax(pixels, -1), atol=1e-5
    )


@given(st.integers(24, 60), st.integers(24, 60), windows, overlaps)
def test_streaming_equals_blending_in_one_array(height, width, window, overlap):
    pixels = image(height, width)
    sums, bell = np.zeros(pixels.shape), np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    for top in tapers(height, window, overlap):
        for left in tapers(width, window, overlap):
            where = np.s_[top : top + window, left : left + window]
            sums[where] += (
                softmax(with_context(pixels[where][None])[0], -1) * np.outer(bell, bell)[..., None]
            )
    np.testing.assert_allclose(
        slide(with_context, pixels, window, overlap), sums / sums.sum(-1, keepdims=True), atol=1e-5
    )


@given(sides, sides, windows, overlaps, st.integers(13, 40))
def test_regions_equal_the_whole_to_the_last_bit(height, width, window, overlap, side):
    pixels = image(height, width)
    whole = slide(with_context, pixels, window, overlap)
    for box in ArrayPixels(pixels).grid.box.blocks(side):
        np.testing.assert_array_equal(
            slide(with_context, pixels, window, overlap, region=box), whole[box.slices]
        )


def test_windows_that_disagree_leave_no_seam():
    ramp = np.broadcast_to(
        np.linspace(-4, 4, 400, dtype="float32")[:, None] * np.eye(3, dtype="float32")[0],
        (8, 400, 3),
    )

    def largest_step(overlap):
        result = slide(
            lambda x: np.broadcast_to(x[:, :1].mean(2, keepdims=True), x.shape), ramp, 80, overlap
        )
        return np.abs(np.diff(result[0, :, 0])).max()

    assert largest_step(0.25) < largest_step(0) / 8


def test_averaging_makes_the_result_turn_with_the_image():
    pixels = image(16, 16)
    turned = slide(with_context, np.rot90(pixels)[::-1], 16, 0, tta=True)
    np.testing.assert_allclose(
        turned, np.rot90(slide(with_context, pixels, 16, 0, tta=True))[::-1], atol=1e-6
    )


def test_windows_without_data_are_skipped():
    pixels, calls = image(32, 64), []
    pixels[:, 20:] = np.nan
    result = slide(lambda x: calls.append(1) or with_context(x), pixels, 16, 0)
    assert len(calls) == 4
    np.testing.assert_array_equal(np.isnan(result), np.isnan(pixels))
