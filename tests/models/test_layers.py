import math

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.models.layers.batch_norm import BatchNorm
from rsseg_tf.models.layers.convolution import AtrousConv2D, GainConv2D, GroupedConv2D, forward_only
from rsseg_tf.models.layers.resampling import BinPool, PoolWithPositions, SubPixel, Unpool


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


@pytest.mark.parametrize(("groups", "stride"), [(16, 1), (16, 2), (3, 1)])
def test_grouped_convolution_equals_one_convolution_for_each_group(groups, stride, monkeypatch):
    x = noise(2, 8, 6, 48)
    layer = GroupedConv2D(96, 3, stride, "same", groups=groups, use_bias=False)
    ours = layer(x)
    pairs = zip(np.split(x, groups, -1), np.split(layer.kernel.numpy(), groups, -1), strict=True)
    expected = np.concatenate([tf.nn.conv2d(a, k, stride, "SAME") for a, k in pairs], -1)
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda kind: [kind])  # as on a GPU
    with forward_only():
        np.testing.assert_allclose(layer(x), expected, atol=1e-5)


@pytest.mark.parametrize("size", [(8, 20), (6, 7), (6, 6)])
def test_atrous_convolution_is_the_same_on_every_path(size):
    layer, x = AtrousConv2D(4, 3, padding="same", dilation_rate=6), noise(1, *size, 3)
    ours = layer(x)
    expected = tf.nn.atrous_conv2d(x, layer.kernel.numpy(), 6, "SAME")
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    with forward_only():
        np.testing.assert_allclose(layer(x), expected, atol=1e-5)


def test_batch_norm_equals_keras():
    x = noise(2, 3, 3, 4) * 3 + 5
    ours, theirs = BatchNorm(momentum=0.5), keras.layers.BatchNormalization(momentum=0.5)
    for training in (True, False):
        np.testing.assert_allclose(
            ours(x, training=training), theirs(x, training=training), atol=1e-5
        )


@given(st.integers(1, 17), st.integers(1, 17), st.sampled_from([1, 2, 3, 6]))
def test_bins_average_the_cells_that_they_touch(height, width, bins):
    x = noise(2, height, width, 3)

    def span(index, length):
        return slice(index * length // bins, math.ceil((index + 1) * length / bins))

    pooled = BinPool(bins)(x).numpy()
    for row, column in np.ndindex(bins, bins):
        expected = x[:, span(row, height), span(column, width)].mean((1, 2))
        np.testing.assert_allclose(pooled[:, row, column], expected, atol=1e-5)


def test_unpooling_restores_one_maximum_in_each_cell():
    x = np.round(noise(1, 6, 8, 3))  # with ties
    pooled, flat = tf.nn.max_pool_with_argmax(x, 2, 2, "VALID")
    expected = np.zeros(x.size, "float32")
    expected[flat.numpy().ravel()] = pooled.numpy().ravel()
    np.testing.assert_array_equal(Unpool()(list(PoolWithPositions()(x))), expected.reshape(x.shape))


def test_sub_pixel_lays_channels_out_as_a_square():
    out = SubPixel(2)(np.arange(4.0).reshape(1, 1, 1, 4))
    np.testing.assert_array_equal(out[0, :, :, 0], [[0, 1], [2, 3]])


@pytest.mark.parametrize("batch", [1, None])
def test_batch_norm_of_one_pooled_tile_keeps_its_statistics(batch, monkeypatch):
    fused = tf.raw_ops.FusedBatchNormV3

    def as_on_a_gpu(**arguments):
        outputs, mean, variance, *_ = fused(**arguments)
        return outputs, mean, variance * np.nan

    monkeypatch.setattr(tf.raw_ops, "FusedBatchNormV3", as_on_a_gpu)
    layer = BatchNorm()
    layer.build((None, 1, 1, 2))
    step = tf.function(lambda x: layer(x, training=True), [tf.TensorSpec((batch, 1, 1, 2))])
    assert np.isfinite(step(tf.ones((1, 1, 1, 2)))).all()
    np.testing.assert_allclose(layer.moving_variance.numpy(), 1, rtol=1e-6)


def test_a_gain_scales_the_input_and_is_saved(tmp_path):
    image, layer = keras.Input((4, 4, 2)), GainConv2D(3, 1, bias_initializer="ones")
    model, x = keras.Model(image, layer(image)), np.arange(32.0).reshape(1, 4, 4, 2)
    layer.gain.assign(0.25)
    model.save(tmp_path / "m.keras")
    expected = 0.25 * x @ layer.kernel.numpy()[0, 0] + 1
    np.testing.assert_allclose(
        keras.saving.load_model(tmp_path / "m.keras")(x), expected, atol=1e-5
    )
