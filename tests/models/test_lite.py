"""The only tests with real ImageNet weights, which install with the package."""

import hashlib
import pickle

import keras
import numpy as np
import pytest
from skimage import data, transform

from rsseg_tf import InputError, models
from rsseg_tf.models.backbones import lite
from rsseg_tf.models.backbones.torch_file import read_state
from rsseg_tf.models.frame import DEFERRED


@pytest.fixture(scope="module")
def published():
    return lite.classifier_from(lite.installed_file())


def photograph(name):
    picture = getattr(data, name)()
    left = (picture.shape[1] - len(picture)) // 2
    square = picture[:, left : left + len(picture)]
    return transform.resize(square, (224, 224), preserve_range=True)[None].astype("float32")


@pytest.mark.parametrize(("name", "label"), [("chelsea", 285), ("coffee", 967)])
def test_it_knows_a_cat_and_an_espresso(name, label, published):
    assert published((photograph(name) - 127) / 128).numpy().argmax() == label


def test_the_shared_loader_gives_the_published_features_among_other_bands(published):
    picture, others = photograph("chelsea"), np.ones((1, 224, 224, 1), "float32")
    net = models.lite_unet(2, 5, height_channels=1, weights="imagenet", rgb_channels=(3, 2, 0))
    x = np.concatenate([picture[..., 2:], others, picture[..., 1::-1], -others], -1)
    ours, theirs = (
        keras.Model(m.input, m.get_layer("lite10_add").output) for m in (net, published)
    )
    np.testing.assert_allclose(ours(x), theirs((picture - 127) / 128), atol=2e-3)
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
