"""A network with a layer of its own, and a loss, from a plugin file through the commands."""

import json
import sys

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf import losses
from rsseg_tf.models import registry
from rsseg_tf.support import plugins
from rsseg_tf.training.run.trainer import Trainer
from tests.support import TINY, as_flags, finish, read, start

PLUGIN = """
import keras
import rsseg_tf


class Gate(keras.layers.Layer):
    def __init__(self, width):
        super().__init__()
        self.scores = keras.layers.Conv2D(width, 1, kernel_regularizer="l2")

    def call(self, x):
        return +1 * self.scores(x)


@rsseg_tf.models.register("mine")
def mine(num_classes, in_channels):
    image = keras.Input((None, None, in_channels))
    x = keras.layers.BatchNormalization()(keras.layers.Conv2D(4, 2, 2)(image))
    x = keras.layers.Dropout(RATE)(x)
    return keras.Model(image, keras.layers.UpSampling2D()(Gate(num_classes)(x)))


@rsseg_tf.losses.register("focal")
def focal(labels, logits):
    entropy = keras.losses.sparse_categorical_crossentropy(labels, logits, from_logits=True)
    return (1 - keras.ops.exp(-entropy)) ** 2 * entropy


RATE = 0.1
"""
SETTINGS = {key: value for key, value in TINY.items() if not key.startswith("model")}
SETTINGS |= {"loss.function": "focal", "checkpoint_every": 2, "inputs.heights": []}


@pytest.fixture(scope="module", autouse=True)
def own_registries():
    with pytest.MonkeyPatch.context() as patch:
        for module, name in (
            (registry, "REGISTERED"),
            (losses, "REGISTERED"),
            (plugins, "_loaded"),
        ):
            patch.setattr(module, name, {})
        patch.setattr(sys, "path", sys.path[:])
        yield


@pytest.fixture
def plugin(trained):
    (file := trained.parent / "gated.py").write_text(PLUGIN)
    return file


@pytest.fixture(scope="module")
def trained(town, tmp_path_factory):
    (file := tmp_path_factory.mktemp("plugin") / "gated.py").write_text(PLUGIN)
    plugins.load_plugins([file])
    return rsseg_tf.train(town, "fsn", file.parent / "run", model="mine", overrides=SETTINGS)


def command(town, plugin, out):
    own = ["--recipe", "fsn", "--plugin", plugin, "--model", "mine", *as_flags(SETTINGS)]
    return ["train", town, "--out", out, *own]


def test_a_run_resumes_exactly_and_only_with_the_same_code(
    town, trained, plugin, tmp_path, cli, monkeypatch
):
    def fails(self):
        save(self)
        raise OSError("power cut")

    save, arguments = Trainer._checkpoint, command(town, plugin, tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_checkpoint", fails)
        assert cli(*arguments)[0] == 1
    for old, new in (("+1 *", "+2 *"), ("** 2", "** 3")):
        plugin.write_text(PLUGIN.replace(old, new))
        status, _, errors = cli(*arguments)
        assert status == 2 and "your network or loss has changed" in errors
    plugin.write_text("# A comment changes nothing.\n" + PLUGIN)
    status, _, errors = cli(*arguments)
    assert status == 0 and "resuming from step 2" in errors
    weights = (rsseg_tf.load_model(run).get_weights() for run in (trained, tmp_path / "run"))
    assert all(map(np.array_equal, *weights))


def test_maps_follow_a_changed_plugin_and_an_export_needs_none(
    town, trained, plugin, tmp_path, cli
):
    image = rsseg_tf.load_dataset(town).split("test")[0].image[0]

    def mapped(name, model=trained):
        assert cli("predict", model, image, "--plugin", plugin, "--out", tmp_path / name)[0] == 0
        return read(tmp_path / name)

    before = mapped("a.tif")
    assert cli("export", trained, "--plugin", plugin, "--out", tmp_path / "m.onnx")[0] == 0
    plugin.write_text(PLUGIN.replace("+1 *", "-1 *"))
    assert (mapped("b.tif") != before).mean() > 0.99
    assert np.array_equal(mapped("c.tif", tmp_path / "m.onnx"), before)


@pytest.mark.parametrize("needs", ["layer Gate", "model 'mine'"])
def test_without_the_plugin_nothing_is_imported(needs, town, trained, plugin, tmp_path):
    arguments = ["predict", trained, town]
    if "model" in needs:
        arguments = ["train", town, "--recipe", trained / "recipe.yaml"]
        arguments += ["--set", "loss.function=cross_entropy"]
    status, errors = finish(start(*arguments, "--out", tmp_path / "out"))
    assert status == 2 and needs in errors and "--plugin" in errors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n1 / 0", "line 2: ZeroDivisionError"),
        ("def (", "SyntaxError"),
        (None, "a local .py file"),
    ],
)
def test_a_broken_plugin_is_named_with_its_cause(text, message, tmp_path, cli):
    if text:
        (tmp_path / "broken.py").write_text(text)
    status, _, errors = cli("models", "--plugin", tmp_path / "broken.py")
    assert status == 2 and "broken.py" in errors and message in errors


@pytest.mark.slow
def test_two_devices_learn_what_one_does(town, plugin, tmp_path):
    two = (
        "import tensorflow as tf; from rsseg_tf.cli import main;"
        "tf.config.set_logical_device_configuration(tf.config.list_physical_devices('CPU')[0],"
        " [tf.config.LogicalDeviceConfiguration()] * 2); main()"
    )
    plugin.write_text(PLUGIN.replace("RATE = 0.1", "RATE = 0.0"))
    sgd = ["--set", "optimizer.name=sgd", "--set", "optimizer.weight_decay=0.1"]
    for name, options in (("1", {}), ("2", {"program": [sys.executable, "-c", two]})):
        status, errors = finish(start(*command(town, plugin, tmp_path / name), *sgd, **options))
        assert status == 0, errors
    assert json.loads((tmp_path / "2/run.json").read_text())["hardware"]["replicas"] == 2
    for one, other in zip(
        *(rsseg_tf.load_model(tmp_path / n).get_weights() for n in "12"), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=1e-5)
