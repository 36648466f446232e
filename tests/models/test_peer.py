"""Our networks against timm and PyTorch, in the Python that RSSEG_TF_TEST_PEER names.

Run with -s to see the differences that docs/weights.md reports.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from safetensors.numpy import save_file
from skimage import data

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.step.schedules import learning_rate
from rsseg_tf.training.step.train_step import TrainStep

pytestmark = pytest.mark.slow
STEPS, BATCH, TILE, CLASSES = 20, 4, 128, 6
RATE, DECAY = 0.007, 0.01  # a decay so strong that a mistake in it shows within the steps


@pytest.fixture
def peer(tmp_path):
    if not (python := os.environ.get("RSSEG_TF_TEST_PEER")):
        pytest.skip("set RSSEG_TF_TEST_PEER to a Python with benchmarks/peer-requirements.txt")
    script = Path(__file__).with_name("timm_peer.py")
    yield lambda job, *more: subprocess.run(
        [python, "-I", script, job, tmp_path, *more], check=True
    )
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("name", ["dinov2_small", "dinov2_base", "dinov2_large"])
def test_tokens_equal_those_of_transformers(name, peer, tmp_path):
    """float64 stands for the true tokens, as the peer's own float32 is as far from them as ours."""
    photograph = np.float32([np.tile(data.coffee(), (2, 1, 1))])
    sizes = [(14, 14), (224, 224), (100, 300), (518, 518)][: 4 if name == "dinov2_small" else 3]
    pictures = {f"{height}x{width}": photograph[:, :height, :width] for height, width in sizes}
    np.savez(tmp_path / "pictures.npz", **pictures)
    peer("tokens", rsseg_tf.weights([name])[0].path.parent)
    theirs, encoder = np.load(tmp_path / "tokens.npz"), models.encoder(name, "published")
    for size, pixels in pictures.items():
        ours, single, true = encoder(pixels)["tokens"], theirs[f"{size}/4"], theirs[f"{size}/8"]
        gaps = [np.abs(a - b).max() for a, b in ((ours, single), (ours, true), (single, true))]
        print(
            name, size, "ours-float32, ours-float64, float32-float64:", *(f"{g:.1e}" for g in gaps)
        )
        np.testing.assert_allclose(ours, true, rtol=1e-4, atol=max(1e-4, 2 * gaps[2]))


def photographs(folder):
    pixels = np.float32([data.chelsea()[:224, 100:324], data.coffee()[:224, 150:374]])
    np.save(folder / "pixels.npy", pixels)
    return pixels


@pytest.mark.parametrize(
    "name", ["resnet18", "resnet50", "resnet101", "vgg16", "mobilenet_v2", "efficientnet_lite0"]
)
def test_features_equal_timms(name, peer, tmp_path):
    """Those that can be downloaded have their published weights, and the others random ones."""
    weights, pixels = tmp_path / "random.safetensors", photographs(tmp_path)
    if name in ("resnet18", "resnet50", "vgg16"):
        weights = rsseg_tf.weights([name.replace("vgg16", "vgg16-timm")])[0].path
    peer("features", name.replace("_v2", "v2_100").replace("eff", "tf_eff"), weights)
    theirs, worst = np.load(tmp_path / "features.npz"), 0.0
    among_others = np.insert(pixels, [1, 3], np.random.default_rng(0).normal(size=2), -1)
    for stride in (32, 16, 8) if name.startswith("resnet") else (32,):
        plain = models.encoder(name, weights, output_stride=stride)
        wide = models.encoder(
            name, weights, output_stride=stride, in_channels=5, rgb_channels=(0, 2, 3)
        )
        for level, ours in [*plain(pixels).items(), *wide(among_others).items()]:
            expected = theirs[f"{stride}/{level}"]
            assert ours.shape == expected.shape and expected.std((1, 2)).max() > 0.01
            np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-4)
            worst = max(worst, np.abs(ours - expected).max())
    largest = max(np.abs(values).max() for values in theirs.values())
    print(f"{name}: features up to {largest:.3g} differ by at most {worst:.2g}")


@pytest.mark.parametrize("name", ["fsn", "segnet", "fcn32s", "fcn8s"])
def test_networks_on_vgg16_have_timms_features(name, peer, tmp_path):
    pixels = photographs(tmp_path)
    peer("features", "vgg16", rsseg_tf.weights(["vgg16-timm"])[0].path)
    theirs = np.load(tmp_path / "features.npz")
    with_height = np.insert(pixels, 3, np.random.default_rng(0).normal(size=pixels.shape[:3]), -1)
    network = models.build(name, 2, 4, height_channels=1, weights="hf://timm/vgg16.tv_in1k")
    outputs = {
        f"32/{2**stage}": keras.tree.flatten(network.get_layer(f"Pool{stage}").output)[0]
        for stage in range(2, 6)
    }
    if name.startswith("fcn"):  # whose fc6 is padded, so that its centre sees timm's 7 x 7
        outputs["fc7"] = network.get_layer("fc7_relu").output[:, 3, 3]
    found = keras.Model(network.input, outputs)(with_height)
    gaps = [np.abs(ours - theirs[key]).max() / theirs[key].max() for key, ours in found.items()]
    print(f"{name}: differs by at most {max(gaps):.1e} of a level's largest feature")
    # Each of SegNet's 13 new BatchNorms divides by the root of 1 + 1e-5.
    assert max(gaps) < (1e-4 if name == "segnet" else 1e-5)


def as_in_pytorch(network):
    """Return a network's weights by the twin's names."""
    parts = {"kernel": "weight", "gamma": "weight", "beta": "bias", "bias": "bias"}
    parts |= {"moving_mean": "running_mean", "moving_variance": "running_var"}
    state = {}
    for layer in network.layers:
        name, is_norm = layer.name.removesuffix("_bn"), layer.name.endswith("_bn")
        kind = "bn" if is_norm else "conv"
        if match := re.fullmatch(r"block(\d)_unit(\d+)_(\d)", name):
            block, unit, part = map(int, match.groups())
            inner = f"{kind}{part}" if part else f"downsample.{is_norm:d}"
            name = f"resnet.layer{block}.{unit - 1}.{inner}"
        elif name == "conv_1":
            name = f"resnet.{kind}1"
        elif name not in ("scores", "branch5_conv"):
            name = f"{name}.{is_norm:d}"
        for weight in layer.weights:
            value = weight.numpy()
            value = value.transpose(3, 2, 0, 1) if value.ndim == 4 else value
            state[f"{name}.{parts[weight.name]}"] = np.ascontiguousarray(value)
    return state


def batches():
    town, rng = generate_town(0, (512, 512)), np.random.default_rng(0)
    labels = np.where(rng.random(town.labels.shape) < 0.1, 255, town.labels).astype("uint8")
    corners = rng.integers(512 - TILE, size=(STEPS, BATCH, 2))
    return (
        np.array([[x[r : r + TILE, c : c + TILE] for r, c in batch] for batch in corners])
        for x in (np.moveaxis(town.image[:3], 0, -1).astype("float32"), labels)
    )


@pytest.mark.parametrize("backbone", ["resnet18", "resnet50"])
def test_twenty_steps_follow_a_pytorch_twin(backbone, peer, tmp_path):
    keras.utils.set_random_seed(0)
    weights, (pixels, labels) = rsseg_tf.weights([backbone])[0].path, batches()
    network = models.deeplab_v3plus(CLASSES, weights=weights, backbone=backbone)
    start = as_in_pytorch(network)
    decoder = {key: value for key, value in start.items() if not key.startswith("resnet")}
    save_file(decoder, tmp_path / "decoder.safetensors")
    np.savez(
        tmp_path / "job.npz", pixels=pixels, labels=labels, classes=CLASSES, rate=RATE, decay=DECAY
    )

    recipe = rsseg_tf.load_recipe("aspp_decoder", {"optimizer.weight_decay": DECAY})
    loss = StepLoss([1], [1], np.ones(CLASSES))
    step = TrainStep(tf.distribute.get_strategy(), network, lambda x: x, loss, recipe)
    losses = [
        step(batch, learning_rate(recipe.schedule, RATE, number, STEPS, 1))[0]
        for number, batch in enumerate(
            zip(map(tf.constant, pixels), map(tf.constant, labels), strict=True)
        )
    ]
    ours, twins = as_in_pytorch(network), []
    for dtype in ("float32", "float64"):
        peer("train", backbone, weights, dtype)
        twins.append(dict(np.load(tmp_path / "trained.npz")))
    # Training amplifies rounding, so the measure is how far PyTorch's float32 is from its float64.
    rounded, exact = twins
    off, floor = (np.abs(each / exact["losses"] - 1) for each in (losses, rounded["losses"]))
    print(f"{backbone}: losses differ by {off.max():.2%}, and PyTorch's own by {floor.max():.2%}")
    assert losses[-1] < 0.8 * losses[0] and off[:2].max() < 1e-4 and off.max() < 3 * floor.max()
    for kind in ("weight", "bias", "running_mean", "running_var"):
        keys = [key for key in ours if key.endswith(kind)]
        moved, off, floor = (
            np.sqrt(sum(np.sum((each[key] - exact[key]) ** 2) for key in keys))
            for each in (start, ours, rounded)
        )
        print(f"{kind}: {off / moved:.1%} of the way moved, and PyTorch's own {floor / moved:.1%}")
        assert off < 2.5 * floor
