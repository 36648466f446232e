from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import softmax

from rsseg_tf.inference.engines.runtimes import Engine
from rsseg_tf.inference.windows.network import Network
from rsseg_tf.inference.windows.sliding_window import SlidingWindow
from rsseg_tf.inference.windows.window_grid import blended, faded, tapers, with_margins
from rsseg_tf.raster.reading.pixels import ArrayPixels

sides, windows, overlaps = (
    st.integers(1, 60),
    st.integers(4, 24),
    st.sampled_from([0, 0.125, 0.5, 0.75]),
)


def image(height, width):
    return np.random.default_rng(0).normal(size=(height, width, 3)).astype("float32")


def sliding(network, window, overlap, tta=False, margin=None, fade=False):
    def lattice(length):
        if margin is None:
            return blended(length, window, overlap)
        return (faded if fade else list)(with_margins(length, window, margin, 2))

    windows = Network(Engine(network, 2, 3), 3, tta)
    return SlidingWindow(windows, [0, 0, 0], lattice, fitted=margin is not None)


def slide(network, pixels, window, overlap, tta=False, region=None, margin=None, fade=False):
    source, own = ArrayPixels(pixels), sliding(network, window, overlap, tta, margin, fade)
    strips = [values for _, values in own.strips(source, region or source.grid.box)]
    return np.moveaxis(np.concatenate(strips, 1), 0, -1)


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


@given(sides, sides, st.sampled_from([None, 0, 2]), st.booleans(), st.integers(13, 60))
def test_labels_alone_are_the_most_likely_classes(height, width, margin, fade, side):
    pixels = image(height, width)
    pixels[: height // 2, : width // 3] = np.nan
    shares = slide(with_context, pixels, 12, 0.5, margin=margin, fade=fade)
    expected = np.where(np.isnan(shares[..., 0]), 255, shares.argmax(-1))
    source, own = ArrayPixels(pixels), sliding(with_context, 12, 0.5, margin=margin, fade=fade)
    for box in source.grid.box.blocks(side):
        strips = [labels for _, labels in own.labels(source, box)]
        np.testing.assert_array_equal(np.concatenate(strips), expected[box.slices])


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


@given(st.integers(1, 9000), st.integers(1, 64), st.integers(0, 80), st.sampled_from([1, 16, 32]))
def test_windows_with_margins_cover_each_pixel_once_and_waste_little(length, cells, margin, stride):
    most = cells * stride
    spans = with_margins(length, most, margin, stride)
    assert [span.first for span in spans] + [length] == [0] + [span.last for span in spans]
    assert all(
        span.start % stride == span.size % stride == 0 and span.size <= most for span in spans
    )
    assert spans[-1].start + spans[-1].size < length + stride
    kept = min(margin, most // 4) if cells > 1 else 0
    for before, after in pairwise(spans):
        assert before.start + before.size - before.last >= kept <= after.first - after.start
    assert sum(span.size for span in spans) <= length + len(spans) * 2 * (margin + stride)


@given(st.integers(1, 3000), st.sampled_from([64, 256]))
def test_whole_windows_keep_their_size_and_their_weights_add_up_to_one(length, side):
    spans, total = faded(with_margins(length, side, 16, 16, whole=True)), np.zeros(length)
    for span in spans:
        total[span.first : span.last] += span.weights
    assert {span.size for span in spans} == {side} and np.allclose(total, 1)
    assert len(spans) == len(with_margins(length, side, 16, 16))


@given(sides, sides, st.sampled_from([8, 12, 24]), st.booleans(), st.integers(13, 40))
def test_a_margin_as_wide_as_a_networks_view_gives_the_whole_scenes_result(
    height, width, window, tta, side
):
    def blurring(x):
        return ndimage.uniform_filter(x, (1, 5, 5, 1), mode="nearest")

    pixels = image(height, width)
    found = slide(blurring, pixels, window, 0, tta, margin=2)
    np.testing.assert_allclose(found, softmax(blurring(pixels[None])[0], -1), atol=1e-5)
    for box in ArrayPixels(pixels).grid.box.blocks(side):
        part = slide(blurring, pixels, window, 0, tta, box, margin=2)
        np.testing.assert_array_equal(part, found[box.slices])


@given(sides, sides, st.integers(2, 12), st.integers(0, 8), st.integers(13, 40))
def test_faded_windows_add_up_and_do_not_depend_on_the_regions(height, width, cells, margin, side):
    pixels, options = image(height, width), {"margin": margin, "fade": True}
    plain = slide(lambda x: x, pixels, 2 * cells, 0, **options)
    np.testing.assert_allclose(plain, softmax(pixels, -1), atol=1e-5)
    whole = slide(with_context, pixels, 2 * cells, 0, **options)
    for box in ArrayPixels(pixels).grid.box.blocks(side):
        part = slide(with_context, pixels, 2 * cells, 0, region=box, **options)
        np.testing.assert_array_equal(part, whole[box.slices])


def test_windows_that_disagree_leave_no_step_when_they_fade():
    def by_its_mean(x):
        return np.zeros_like(x) + x.mean((1, 2), keepdims=True)

    slope = np.linspace(-3, 3, 200, dtype="float32")[None, :, None] * np.float32([[[1, -1, 0]]])
    cut, smooth = (slide(by_its_mean, slope, 64, 0, margin=8, fade=fade) for fade in (False, True))
    assert np.abs(np.diff(smooth, axis=1)).max() < np.abs(np.diff(cut, axis=1)).max() / 8
