"""A randomly initialised reference network stands in for the ImageNet weights."""

import shutil
from functools import cache

import keras
import numpy as np
import pytest
from keras import applications

from rsseg_tf import InputError, models


def randomised(reference):
    """Move biases and BatchNorm off their initial values, which would hide a wrong copy."""
    rng = np.random.default_rng(0)
    for weight in reference.weights:
        if weight.name in ("gamma", "moving_variance"):
            weight.assign(rng.uniform(0.7, 1.3, weight.shape))
        elif weight.name in ("bias", "beta", "moving_mean"):
            weight.assign(rng.normal(0, 0.1, weight.shape))
        else:
            weight.assign(weight * (4 if "depthwise" in weight.path else 1))
    return reference


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Return one of Keras's networks and its weights file, each made once."""
    folder = tmp_path_factory.mktemp("published")

    @cache
    def make(application):
        network = randomised(getattr(applications, application)(weights=None, include_top=False))
        network.save_weights(path := folder / f"{application}.weights.h5")
        return network, path

    yield make
    shutil.rmtree(folder)


def assert_same_features(net, layer, x, expected):
    ours = keras.Model(net.input, net.get_layer(layer).output)(x).numpy()
    assert np.std(expected, axis=(1, 2)).max() > 0.01 * np.abs(expected).max()
    np.testing.assert_allclose(ours, expected, atol=2e-4 * np.abs(expected).max())


def pixels(channels):
    return np.random.default_rng(1).uniform(0, 255, (1, 64, 96, channels)).astype("float32")


@pytest.mark.parametrize(
    ("application", "family", "name", "options", "ours", "theirs"),
    [
        ("VGG16", "vgg16", "fsn", {}, "Pool5", "block5_pool"),
        ("ResNet50", "resnet", "bisenet", {"backbone": "resnet50"}, "block4", "conv5_block3_out"),
        pytest.param(
            "ResNet101",
            "resnet",
            "aspp_decoder",
            {},
            "block3",
            "conv4_block23_out",
            marks=pytest.mark.slow,
        ),
        (
            "MobileNetV2",
            "mobilenet_v2",
            "dual_path",
            {"backbone": "mobilenet_v2"},
            "Conv_1_bn_relu",
            "out_relu",
        ),
    ],
)
def test_features_equal_the_reference_with_extra_bands(
    application, family, name, options, ours, theirs, published
):
    reference, path = published(application)
    net = models.build(name, 6, 5, height_channels=1, weights=path, **options)
    x = pixels(5)
    prepared = getattr(applications, family).preprocess_input(x[..., :3].copy())
    expected = keras.Model(reference.input, reference.get_layer(theirs).output)(prepared).numpy()
    assert_same_features(net, ours, x, expected)


@pytest.mark.parametrize("backbone", ["resnet18", "efficientnet_lite0"])
def test_a_backbone_that_only_timm_publishes_takes_no_other_file(backbone, tmp_path):
    (path := tmp_path / "model.weights.h5").touch()
    with pytest.raises(InputError, match=f"not a .safetensors file.*rsseg-tf weights {backbone}"):
        models.encoder(backbone, path)


@pytest.mark.parametrize(("channels", "rgb"), [(1, None), (4, (2, 1, 0))])
def test_imagenet_download_with_one_band_or_another_order(channels, rgb, published, monkeypatch):
    reference, path = published("VGG16")
    monkeypatch.setattr("keras.src.utils.file_utils.get_file", lambda *a, **k: str(path))
    net = models.fsn(2, channels, weights="imagenet", rgb_channels=rgb)
    x = pixels(channels)
    prepared = applications.vgg16.preprocess_input(x[..., list(rgb or (0, 0, 0))])
    assert_same_features(net, "Pool5", x, reference(prepared).numpy())


@pytest.mark.slow
def test_fcn_takes_over_the_fully_connected_layers(tmp_path):
    reference = randomised(applications.VGG16(weights=None))
    reference.save_weights(tmp_path / "v.weights.h5")
    net = models.fcn32s(6, weights=tmp_path / "v.weights.h5")
    x = np.random.default_rng(0).uniform(0, 255, (1, 224, 224, 3)).astype("float32")
    theirs = keras.Model(reference.input, reference.get_layer("fc2").output)
    expected = theirs(applications.vgg16.preprocess_input(x.copy())).numpy()
    centre = keras.Model(net.input, net.get_layer("fc7_relu").output)(x).numpy()[:, 3, 3]
    np.testing.assert_allclose(centre, expected, atol=1e-4 * expected.max())


def test_failed_download_is_an_error(monkeypatch):
    def offline(*args, **kwargs):
        raise Exception("URL fetch failure")

    monkeypatch.setattr("keras.src.utils.file_utils.get_file", offline)
    with pytest.raises(InputError, match=r"could not download.*pretrained=none"):
        models.fsn(6, weights="imagenet")


def test_wrong_weights_file_is_an_error(tmp_path):
    models.compact_unet(2, width=2, units=(0, 0)).save_weights(tmp_path / "other.weights.h5")
    with pytest.raises(InputError, match=r"other\.weights\.h5: not weights of vgg16"):
        models.fsn(6, weights=tmp_path / "other.weights.h5")
