import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import log_softmax

from rsseg_tf import load_recipe
from rsseg_tf.training.step.losses import (
    StepLoss,
    fourth_root_weights,
    median_frequency_weights,
)
from rsseg_tf.training.step.train_step import TrainStep

RNG = np.random.default_rng(0)
LABELS = RNG.integers(3, size=(4, 8, 8)).astype("uint8")
LABELS[0], LABELS[1, :5] = 255, 255
IMAGES = RNG.normal(size=(4, 8, 8, 2)).astype("float32")


def by_hand(logits, labels, weights):
    kept = labels != 255
    picked = log_softmax(logits[kept], -1)[np.arange(kept.sum()), labels[kept]]
    return -(picked * weights[labels[kept]]).sum() / kept.sum()


def value(loss, outputs, labels=LABELS):
    labels = tf.constant(labels)
    return float(
        loss([tf.constant(o, tf.float32) for o in outputs], labels, loss.count_valid(labels))
    )


def test_weighted_cascade_equals_the_formula():
    outputs, weights = (
        [RNG.normal(size=(4, side, side, 3)) for side in (8, 2)],
        np.array([0.5, 1, 4]),
    )
    expected = by_hand(outputs[0], LABELS, weights) + 0.4 * by_hand(
        outputs[1], LABELS[:, 2::4, 2::4], weights
    )
    assert value(StepLoss([1, 0.4], [1, 4], weights), outputs) == pytest.approx(expected, rel=1e-5)


def test_dice_equals_the_formula():
    logits, kept = RNG.normal(size=(4, 8, 8, 4)), LABELS != 255
    p, t = np.exp(log_softmax(logits[kept], -1))[:, :3], np.eye(3)[LABELS[kept]]
    expected = 1 - np.mean(2 * (p * t).sum(0) / (p + t).sum(0))
    assert value(StepLoss([1], [1], np.zeros(4), dice=1), [logits]) == pytest.approx(
        expected, rel=1e-5
    )


def test_a_batch_without_labels_has_loss_zero():
    loss = StepLoss([1], [1], np.ones(3), dice=1)
    assert value(loss, [RNG.normal(size=(4, 8, 8, 3))], np.full_like(LABELS, 255)) == 0


def test_fourth_root_weights_keep_the_size_of_the_loss_and_have_a_limit():
    counts = np.array([[8000, 500, 1, 0], [8000, 500, 1, 0]])
    common, rare, rarest, absent = weights = fourth_root_weights(counts)
    assert rare / common == pytest.approx(2) and rarest == absent < 4 * common
    assert np.average(weights, weights=counts[0]) == pytest.approx(1)


def test_median_frequency_weights():
    # Frequencies: 140 / 200, 40 / 200, and 20 / 100 in the one scene that has the class.
    counts = np.array([[60, 20, 20, 0], [80, 20, 0, 0]])
    assert median_frequency_weights(counts) == pytest.approx([0.2 / 0.7, 1, 1, 0])


def weights_after(steps, class_weight=1.0, **overrides):
    keras.utils.set_random_seed(0)
    image = keras.Input((8, 8, 2))
    network = keras.Model(
        image, keras.layers.Conv2D(3, 3, padding="same", bias_initializer="ones")(image)
    )
    recipe = load_recipe("subpixel_spp", {"optimizer.weight_decay": 0.1} | overrides)
    loss = StepLoss([1], [1], np.full(3, class_weight))
    step = TrainStep(tf.distribute.get_strategy(), network, lambda x: x, loss, recipe)
    for _ in range(steps):
        step((tf.constant(IMAGES), tf.constant(LABELS)), 0.5)
    return network.get_weights()


def test_l2_decay_goes_through_momentum_and_spares_biases():
    kernel, velocity = weights_after(0)[0], 0
    for _ in range(3):
        velocity = 0.9 * velocity - 0.5 * 0.1 * kernel
        kernel = kernel + velocity
    after = weights_after(3, class_weight=0)
    np.testing.assert_allclose(after[0], kernel, rtol=1e-5)
    assert (after[1] == 1).all()


@pytest.mark.parametrize(
    "option", [{"accumulate": 2}, {"accumulate": 4}, {"xla": True}, {"precision": "mixed_float16"}]
)
def test_options_leave_the_step_as_it_is(option):
    for changed, plain in zip(weights_after(3, **option), weights_after(3), strict=True):
        np.testing.assert_allclose(changed, plain, atol=1e-5)
