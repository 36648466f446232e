"""Recomputing, counting memory, and changing either in the middle of a run."""

import json
import shutil

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import rsseg_tf
from rsseg_tf import load_recipe, models
from rsseg_tf.support.memory import is_out_of_memory
from rsseg_tf.training.devices.activation_memory import peak_activations
from rsseg_tf.training.devices.memory_budget import ChannelCounts, MemoryFit, StepCost, leaner_fits
from rsseg_tf.training.run.validator import validation_scores
from rsseg_tf.training.step.schedules import epoch_length
from rsseg_tf.training.step.train_step import TrainStep, loss_and_gradients
from tests.models.test_contract import small_options
from tests.support import TINY, as_flags

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in models.names()]


def with_dropout_and_two_outputs():
    """BatchNorm, dropout, a layer with two results, a skip, and a head."""
    from rsseg_tf.models.layers import blocks, resampling

    image = keras.Input((None, None, 3))
    x, positions = resampling.PoolWithPositions()(
        skip := blocks.conv_bn_relu(image, 4, 3, name="a")
    )
    for name in "bcd":
        x = keras.layers.SpatialDropout2D(0.4)(blocks.conv_bn_relu(x, 4, 3, name=name))
    y = blocks.add([resampling.Unpool()([x, positions]), skip], name="sum")
    return keras.Model(image, [blocks.conv(y, 2, 3, name="out"), x])


@pytest.mark.parametrize("name", [None, *SLOW])
def test_recomputing_gives_the_same_gradients_and_state(name):
    keras.utils.set_random_seed(0)
    network = with_dropout_and_two_outputs()
    if name:
        network = models.build(name, 3, aux_outputs=True, **small_options(name))
    images = tf.random.normal((3, 32, 32, 3))
    start = [variable.numpy() for variable in network.variables]

    def loss_of(outputs):
        return sum(tf.reduce_mean(tf.sin(output + 1)) for output in outputs)

    def outcome(recompute):
        for variable, value in zip(network.variables, start, strict=True):
            variable.assign(value)
        step = tf.function(lambda x: loss_and_gradients(network, x, loss_of, recompute))
        loss, gradients = step(images)
        return [loss, *gradients, *(v.numpy() for v in network.non_trainable_variables)]

    for again, plain in zip(outcome(True), outcome(False), strict=True):
        np.testing.assert_allclose(again, plain, atol=1e-6 + 1e-4 * np.abs(plain).max())


def test_the_count_of_a_chain_by_hand():
    def chain(x):
        a = tf.tile(x, [4])  # 4000 bytes
        b = tf.nn.relu(a)  # 4000 more, as `a` is needed again
        c = tf.nn.relu(tf.reshape(b, [-1, 2]))  # over `b`
        return tf.reduce_sum(tf.concat([a, tf.reshape(c, [-1])], 0))  # 8000 more

    function = tf.function(chain).get_concrete_function(tf.TensorSpec([250]))
    assert peak_activations(function) == 16_000


def test_a_network_with_batch_norm_keeps_its_batch_and_one_without_splits_it():
    def step_cost(model):
        recipe = load_recipe("fsn", {"model": model, "pretrained": None})
        return StepCost(recipe, ChannelCounts(6, 3, 0))

    segnet, unet = step_cost("segnet"), step_cost("unet")
    # The two full-size layers at each end alone keep 7 tensors of 10 x 512 x 512 x 64 floats.
    assert (
        segnet.counted(MemoryFit())
        > 11 * 2**30
        > 2 * segnet.counted(MemoryFit(1, True))
        > 4 * 2**30
    )
    assert [segnet.choose(gib) for gib in (24, 11, 6, 1)] == [
        MemoryFit(), MemoryFit(1, True), MemoryFit(2, True), MemoryFit(10, True),
    ]  # fmt: skip
    assert unet.choose(11) == MemoryFit(2, False)


@pytest.mark.parametrize(
    ("changes", "replicas", "parts"),
    [({}, 1, [1, 1, 2, 5, 10]), ({"accumulate": 2}, 1, [2, 2, 5, 10]), ({}, 2, [1, 1, 5])],
)
def test_every_fit_divides_the_batch(changes, replicas, parts):
    assert [fit.accumulate for fit in leaner_fits(load_recipe("fsn", changes), replicas)] == parts


@pytest.mark.parametrize(
    ("kind", "message", "expected"),
    [
        (tf.errors.ResourceExhaustedError, "failed to allocate memory", True),
        (tf.errors.NotFoundError, "No algorithm worked!  Error messages:", False),
        (tf.errors.ResourceExhaustedError, "logs; No space left on device", False),
        (tf.errors.NotFoundError, "no such file", False),
    ],
)
def test_the_signs_of_running_out_of_memory(kind, message, expected):
    assert is_out_of_memory(kind(None, None, message)) == expected


def test_the_advice_after_running_out_of_memory_resumes_the_run(town, tmp_path, cli, monkeypatch):
    real, calls = TrainStep.__call__, []

    def step(self, *arguments):
        calls.append(self.parts)
        if len(calls) == 3:
            raise tf.errors.InternalError(None, None, "Dst tensor is not initialized.")
        return real(self, *arguments)

    monkeypatch.setattr(TrainStep, "__call__", step)
    settings = TINY | {
        "optimizer.name": "sgd",
        "batch_size": 10,
        "accumulate": 2,
        "checkpoint_every": 2,
    }
    command = ["train", town, "--out", tmp_path, *as_flags(settings)]
    status, _, errors = cli(*command)
    assert status == 1 and "--set recompute=true or --set accumulate=5" in errors
    status, _, errors = cli(*command, "--set", "recompute=true", "--set", "accumulate=5")
    assert status == 0 and "resuming from step 2" in errors and calls == [2, 2, 2, 5, 5]
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["refitted"] == [{"step": 2, "accumulate": 5, "recompute": True}]


def test_a_stray_pixel_of_an_absent_class_does_not_decide_the_best_model():
    worse = np.array([[400, 100, 0], [100, 400, 0], [0, 0, 0]])
    better = np.array([[440, 59, 1], [60, 440, 0], [0, 0, 0]])
    assert validation_scores(worse) == pytest.approx((0.8, 400 / 600))
    assert validation_scores(better) == pytest.approx((0.88, (440 / 560 + 440 / 559) / 2))


def test_steps_in_place_of_epochs_go_through_the_whole_schedule(town, tmp_path):
    assert epoch_length(load_recipe("fsn"), 1502, 1001) == 100.1
    overrides = TINY | {"model": "compact_unet", "pretrained": None, "steps": 6}
    run = rsseg_tf.train(town, "fsn", tmp_path, overrides=overrides)
    rates = pd.read_csv(run / "history.csv").lr
    assert list(rates) == pytest.approx(np.repeat([1e-2, 2e-3, 4e-4], 2))


@pytest.mark.slow
def test_a_model_behind_a_link_keeps_its_suffix(run, town, tmp_path):
    shutil.copy(run / "model.keras", tmp_path / "3f9a")
    (tmp_path / "start.keras").symlink_to("3f9a")
    overrides = {"tile": 32, "steps": 1, "fine_tune": tmp_path / "start.keras"}
    tuned = rsseg_tf.train(town, "quick", tmp_path / "run", overrides=overrides)
    assert load_recipe(tuned / "recipe.yaml").fine_tune == str(tmp_path.resolve() / "start.keras")
