"""timm's published ResNets, which these tests download once. test_peer.py has the full proof."""

import json

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from skimage import data

import rsseg_tf
from rsseg_tf import InputError, models
from rsseg_tf.models.backbones.pretrained import check_weights

CAT = np.float32(data.chelsea()[None, :288:2, 80:368:2][:, 8:136, 8:136])
# The logits of the five house cats that timm 1.0.32 gives for it.
TIMMS = {
    "resnet18": [5.8526, 4.6788, -8.8655, -13.1069, 9.1565],
    "resnet50": [2.1654, 5.3385, -15.0541, -11.8455, 13.0794],
}


@pytest.fixture(scope="module")
def small():
    return rsseg_tf.weights(["resnet18"])[0].path


def test_resnet50_gives_timms_logits_also_when_dilated_and_among_other_bands():
    (entry,) = rsseg_tf.weights(["resnet50"])
    net = models.encoder(
        "resnet50", entry.address, output_stride=8, in_channels=4, rgb_channels=(1, 2, 3)
    )
    features = net(np.insert(CAT, 0, 2.0, -1))
    assert {level: x.shape[1:3] for level, x in features.items()} == {
        "4": (32, 32), "8": (16, 16), "16": (16, 16), "32": (16, 16),
    }  # fmt: skip
    # Dilation only fills in between the places that the plain network computes.
    pooled, state = features["32"].numpy()[0, ::4, ::4].mean((0, 1)), load_file(entry.path)
    logits = state["fc.weight"] @ pooled + state["fc.bias"]
    np.testing.assert_allclose(logits[281:286], TIMMS["resnet50"], atol=1e-3)


def test_imagenet_is_the_hubs_resnet18(small):
    pooled, state = models.encoder("resnet18", "imagenet")(CAT)["32"].numpy(), load_file(small)
    logits = state["fc.weight"] @ pooled.mean((0, 1, 2)) + state["fc.bias"]
    np.testing.assert_allclose(logits[281:286], TIMMS["resnet18"], atol=1e-3)


def test_another_resnet_is_named(small):
    with pytest.raises(InputError, match=r"timm's resnet101.*model_options\.backbone=resnet18"):
        check_weights("resnet101", small)


@pytest.mark.parametrize(
    ("tensors", "config", "message"),
    [
        ({"bn1.bias": None}, {}, "it lacks bn1.bias"),
        ({"layer1.2.conv1.weight": [0]}, {}, "it also has layer1.2.conv1.weight"),
        ({"bn1.bias": [np.nan]}, {}, "not finite in bn1.bias"),
        ({}, {"architecture": "resnetblur18"}, "says resnetblur18"),
        ({}, {"pretrained_cfg": {"mean": [0.5] * 3}}, "expects colours with the mean"),
    ],
)
def test_weights_that_would_compute_something_else_are_refused(
    tensors, config, message, small, tmp_path
):
    state = dict.fromkeys(load_file(small), (0,)) | tensors
    kept = {key: np.float32(value) for key, value in state.items() if value is not None}
    save_file(kept, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match=rf"model\.safetensors: .*{message}"):
        check_weights("resnet18", tmp_path)


def test_other_shapes_and_a_file_cut_short_are_refused(small, tmp_path):
    save_file({key: np.zeros(1) for key in load_file(small)}, path := tmp_path / "a.safetensors")
    with pytest.raises(InputError, match=r"a\.safetensors: not weights of resnet18 \(conv_1 needs"):
        models.encoder("resnet18", path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"a\.safetensors: is not a whole"):
        check_weights("resnet18", path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("resnet5", {}, "did you mean 'resnet50'"),
        ("vgg16", {"output_stride": 16}, "output_stride of vgg16"),
        ("resnet50", {"weights": "a.safetensors", "layout": "keras"}, "need layout='timm'"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(InputError, match=message):
        models.encoder(name, **options)
