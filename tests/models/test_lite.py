"""EfficientNet-Lite0. timm's weights cannot be downloaded here, so a package's copy stands in."""

import hashlib
import pickle

import keras
import numpy as np
import pytest
from safetensors.numpy import save_file
from skimage import data, transform

from rsseg_tf import InputError, models
from rsseg_tf.models.backbones import lite_file
from rsseg_tf.models.backbones.torch_file import read_state
from rsseg_tf.models.frame import DEFERRED
from rsseg_tf.published import lite_package
from rsseg_tf.published.files import WeightsFile


@pytest.fixture(scope="module")
def published():
    return models.encoder("efficientnet_lite0", lite_package.installed_file())


@pytest.fixture(scope="module")
def state():
    return read_state(lite_package.installed_file(), lite_package.SHA256)


def photograph(name):
    picture = getattr(data, name)()
    left = (picture.shape[1] - len(picture)) // 2
    square = picture[:, left : left + len(picture)]
    return transform.resize(square, (224, 224), preserve_range=True)[None].astype("float32")


@pytest.mark.parametrize(("name", "label"), [("chelsea", 285), ("coffee", 967)])
def test_it_knows_a_cat_and_an_espresso(name, label, published, state):
    kernel, bias = lite_file.read_lite(WeightsFile(lite_package.installed_file(), ""))["lite_head"]
    head = np.clip(published(photograph(name))["32"] @ kernel[0, 0] + bias, 0, 6).mean((0, 1, 2))
    assert (state["_fc.weight"] @ head + state["_fc.bias"]).argmax() == label


def test_timms_file_comes_before_the_package(published, state, tmp_path, monkeypatch):
    """Its names are checked against timm itself in test_peer.py."""
    pairs = zip(lite_file._of_package(), lite_file._of_timm(), strict=True)
    names = {old: new for pair in pairs for old, new in zip(*pair, strict=True)}
    parts = ((*key.rsplit(".", 1), value) for key, value in state.items())
    renamed = {f"{names.get(layer, 'classifier')}.{part}": value for layer, part, value in parts}
    (folder := tmp_path / "efficientnet_lite0").mkdir()
    save_file(renamed, folder / "model.safetensors")
    monkeypatch.setenv("RSSEG_TF_WEIGHTS", str(tmp_path))
    timms, picture = models.encoder("efficientnet_lite0", "imagenet"), photograph("coffee")
    assert dict(timms.weights_origin)["source"] == "hf://timm/tf_efficientnet_lite0.in1k"
    np.testing.assert_array_equal(timms(picture)["32"], published(picture)["32"])
    (folder / "config.json").write_text('{"architecture": "efficientnet_lite0"}')
    with pytest.raises(InputError, match=r"its config\.json says efficientnet_lite0"):
        models.encoder("efficientnet_lite0", folder)


def test_the_shared_loader_gives_the_published_features_among_other_bands(published):
    picture, others = photograph("chelsea"), np.ones((1, 224, 224, 1), "float32")
    net = models.lite_unet(2, 5, height_channels=1, weights="imagenet", rgb_channels=(3, 2, 0))
    x = np.concatenate([picture[..., 2:], others, picture[..., 1::-1], -others], -1)
    ours, theirs = (
        keras.Model(m.input, m.get_layer("lite10_add").output) for m in (net, published)
    )
    np.testing.assert_allclose(ours(x), theirs(picture), atol=2e-3)
    assert not [weight for weight in net.trainable_weights if weight.path.startswith("lite")]


def test_another_file_is_not_parsed_and_no_code_is_run(tmp_path):
    class Visitor:
        def __reduce__(self):
            return (tmp_path / "visited").touch, ()

    (path := tmp_path / "a.pth").write_bytes(content := pickle.dumps(Visitor()))
    with pytest.raises(InputError, match=r"a\.pth: is not the published file"):
        models.lite_unet(2, weights=path)
    with pytest.raises(InputError, match="holds more than weights"):
        read_state(path, hashlib.sha256(content).hexdigest())
    assert not (tmp_path / "visited").exists()


def test_a_larger_encoder_is_frozen_and_reaches_every_coarse_level():
    net = models.lite_unet(2, weights=DEFERRED, encoder="resnet50", width=4, units=(0, 0, 0, 0))
    widths = [net.get_layer(f"adapt{stride}").input.shape[-1] for stride in (8, 16, 32)]
    assert widths == [512, 1024, 2048]
    assert not [w for w in net.trainable_weights if w.path.startswith(("block", "conv_1"))]
    assert net.get_layer("stem").trainable
