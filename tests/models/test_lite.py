"""EfficientNet-Lite0. timm's weights cannot be downloaded here, so a package's copy stands in."""

import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf
from skimage import data, transform

from benchmarks.lite_weights import package_state
from rsseg_tf import InputError, models
from rsseg_tf.models.graph_builder import DEFERRED

STRIDED_BLOCKS = (1, 3, 5, 11)  # Tan and Le, Table 1
LAST_BLOCKS = {"4": 2, "8": 4, "16": 10, "32": 15}


@pytest.fixture(scope="module")
def published():
    return models.encoder("efficientnet_lite0", "imagenet")


@pytest.fixture(scope="module")
def state():
    return package_state()


def conv_bn(x, state, convolution, norm, stride=1):
    """One step of the network as the package stores it, with its BatchNorm apart."""
    kernel, strides = state[f"{convolution}.weight"], (1, stride, stride, 1)
    if "depthwise" in convolution:
        x = tf.nn.depthwise_conv2d(x, kernel.transpose(2, 3, 0, 1), strides, "SAME")
    else:
        x = tf.nn.conv2d(x, kernel.transpose(2, 3, 1, 0), strides, "SAME")
    parts = (state[f"{norm}.{part}"] for part in ("running_mean", "running_var", "bias", "weight"))
    return tf.nn.batch_normalization(x, *parts, 1e-3)


def plain_blocks(picture, state):
    """Yield the output of each block."""
    x = tf.nn.relu6(conv_bn((picture - 127) / 128, state, "_conv_stem", "_bn0", 2))
    for number in range(16):
        y, name, stride = x, f"_blocks.{number}", 2 if number in STRIDED_BLOCKS else 1
        if number:
            y = tf.nn.relu6(conv_bn(y, state, f"{name}._expand_conv", f"{name}._bn0"))
        y = tf.nn.relu6(conv_bn(y, state, f"{name}._depthwise_conv", f"{name}._bn1", stride))
        y = conv_bn(y, state, f"{name}._project_conv", f"{name}._bn2")
        yield (x := x + y if x.shape == y.shape else y)


def photograph(name):
    picture = getattr(data, name)()
    left = (picture.shape[1] - len(picture)) // 2
    square = picture[:, left : left + len(picture)]
    return transform.resize(square, (224, 224), preserve_range=True)[None].astype("float32")


@pytest.mark.parametrize(("name", "label"), [("chelsea", 285), ("coffee", 967)])
def test_it_knows_a_cat_and_an_espresso(name, label, published, state):
    head = tf.nn.relu6(conv_bn(published(photograph(name))["32"], state, "_conv_head", "_bn1"))
    assert (state["_fc.weight"] @ np.mean(head, (0, 1, 2)) + state["_fc.bias"]).argmax() == label


def test_each_level_equals_the_network_written_out_plainly(published, state):
    picture = photograph("coffee")
    expected, ours = list(plain_blocks(picture, state)), published(picture)
    for level, block in LAST_BLOCKS.items():
        np.testing.assert_allclose(ours[level], expected[block], atol=2e-3)
    assert dict(published.weights_origin)["source"] == "hf://timm/tf_efficientnet_lite0.in1k"


def test_timms_other_lite0_is_refused(lite_weights, tmp_path):
    """It has the same tensors, and pads its strided kernels otherwise."""
    shutil.copy(lite_weights, tmp_path)
    (tmp_path / "config.json").write_text('{"architecture": "efficientnet_lite0"}')
    with pytest.raises(InputError, match=r"its config\.json says efficientnet_lite0"):
        models.encoder("efficientnet_lite0", tmp_path)


def test_the_shared_loader_gives_the_published_features_among_other_bands(published):
    picture, others = photograph("chelsea"), np.ones((1, 224, 224, 1), "float32")
    net = models.lite_unet(2, 5, height_channels=1, weights="imagenet", rgb_channels=(3, 2, 0))
    x = np.concatenate([picture[..., 2:], others, picture[..., 1::-1], -others], -1)
    ours, theirs = (
        keras.Model(m.input, m.get_layer("lite10_add").output) for m in (net, published)
    )
    np.testing.assert_allclose(ours(x), theirs(picture), atol=2e-3)
    assert not [weight for weight in net.trainable_weights if weight.path.startswith("lite")]


def test_a_larger_encoder_is_frozen_and_reaches_every_coarse_level():
    net = models.lite_unet(2, weights=DEFERRED, encoder="resnet50", width=4, units=(0, 0, 0, 0))
    widths = [net.get_layer(f"adapt{stride}").input.shape[-1] for stride in (8, 16, 32)]
    assert widths == [512, 1024, 2048]
    assert not [w for w in net.trainable_weights if w.path.startswith(("block", "conv_1"))]
    assert net.get_layer("stem").trainable
