"""DINOv2 with its published weights. test_peer.py compares every token with transformers."""

import json

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file, save_file
from skimage import data, transform

import rsseg_tf
from rsseg_tf import InputError, models
from rsseg_tf.models.backbones.pretrained import check_weights
from rsseg_tf.models.graph_builder import DEFERRED
from rsseg_tf.models.layers.transformer import bicubic

# From transformers 5.27.1, for corners of the photograph of the cat: the first values of the class
# token, and the last ones of the last patch.
OF_TRANSFORMERS = {
    (224, 224): ([-1.87113, 0.04269, -6.97043, 1.47620], [-2.01436, -3.90349, -1.01835, -3.65627]),
    (100, 300): ([0.25649, -1.11866, -4.41363, -2.42196], [-0.82832, -0.31639, 1.74893, -0.50143]),
}


@pytest.fixture(scope="module")
def encoder():
    return models.encoder("dinov2_small", "hf://facebook/dinov2-small")


@pytest.mark.parametrize("size", OF_TRANSFORMERS)
def test_tokens_are_those_of_transformers(size, encoder):
    found = encoder(np.float32([data.chelsea()[: size[0], : size[1]]]))
    first, last = OF_TRANSFORMERS[size]
    assert found["14"].shape == (1, size[0] // 14, size[1] // 14, 384)
    np.testing.assert_allclose(found["tokens"][0, 0, :4], first, atol=1e-4)
    np.testing.assert_allclose(found["14"][0, -1, -1, -4:], last, atol=1e-4)


@pytest.mark.parametrize("patch", [8, 16])
def test_another_patch_is_like_a_resized_image_and_ignores_further_bands(patch, encoder):
    def picture(side):
        square = transform.resize(data.coffee()[:, 100:500], (side, side), 3, preserve_range=True)
        return np.float32([square])

    net = models.dino_unet(
        2, 4, weights="published", rgb_channels=(3, 2, 0), taps=[12], patch=patch
    )
    colours = picture(6 * patch)
    x = np.concatenate([colours[..., 2:], -colours[..., :1], colours[..., 1::-1]], -1)
    ours = keras.Model(net.input, net.get_layer("dino_grid").output)(x)
    cosines = -keras.losses.cosine_similarity(ours, encoder(picture(6 * 14))["14"]).numpy()
    assert cosines.mean() > (0.97 if patch == 16 else 0.8)
    assert not [weight for weight in net.trainable_weights if weight.path.startswith("dino")]


@given(st.integers(1, 40), st.integers(1, 90))
def test_resizing_keeps_a_constant_and_treats_both_ends_alike(old, new):
    matrix = bicubic(old, new).numpy()
    np.testing.assert_allclose(matrix.sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(matrix, matrix[::-1, ::-1], atol=2e-5)
    np.testing.assert_allclose(bicubic(old, old), np.eye(old), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "config", "cause"),
    [
        ({"embeddings.cls_token": np.ones((1, 1, 768))}, {}, "encoder=dinov2_base"),
        ({"embeddings.register_tokens": np.ones(4)}, {}, "also has embeddings.register_tokens"),
        ({"layernorm.bias": np.ones(3)}, {}, r"no layernorm.bias of the shape \(384,\)"),
        ({"layernorm.bias": np.full(384, np.nan)}, {}, "not finite in layernorm.bias"),
        ({}, {"num_attention_heads": 12}, "num_attention_heads 12"),
    ],
)
def test_another_networks_file_is_refused(changes, config, cause, tmp_path):
    state = load_file(rsseg_tf.weights(["dinov2_small"])[0].path)
    save_file(state | changes, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match=rf"model\.safetensors: .*{cause}"):
        check_weights("dinov2_small", tmp_path)
    (tmp_path / "model.safetensors").unlink()


def test_only_the_blocks_that_are_tapped_are_built_and_counted():
    work = [
        models.count_multiply_adds(models.dino_unet(2, weights=DEFERRED, size=64, taps=[tap]))
        for tap in (1, 2)
    ]
    assert work[1] - work[0] == 17 * (12 * 384**2 + 2 * 17 * 384)
    with pytest.raises(InputError, match="from 1 to 12"):
        models.dino_unet(2, weights=DEFERRED, taps=[13])


def test_training_leaves_out_whole_channels_of_the_tokens_and_mapping_none():
    net = models.dino_unet(2, weights=DEFERRED, taps=[1], dropout=0.5)
    thinned = keras.Model(net.input, net.get_layer("adapt_dropout").output)
    x = np.random.default_rng(0).uniform(0, 255, (2, 32, 32, 3)).astype("f4")
    kept = thinned(x, training=True).numpy().any((1, 2))
    assert 0.4 < kept.mean() < 0.6 and (kept[0] != kept[1]).any()
    assert thinned(x).numpy().any((1, 2)).all()
    with pytest.raises(InputError, match="dropout must be"):
        models.dino_unet(2, weights=DEFERRED, dropout=1)
