"""The Keras loss and metrics, against Keras's own and scikit-learn's on the labelled pixels."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sklearn.metrics import accuracy_score, jaccard_score

import rsseg_tf
from rsseg_tf import InputError, losses
from rsseg_tf.losses import SegmentationLoss
from rsseg_tf.metrics import MeanIoU, OverallAccuracy

RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(2, 8, 8, 3)).astype("float32")
LABELS = RNG.choice([0, 1, 2, 255], (2, 8, 8)).astype("uint8")
KNOWN = LABELS != 255


def by_keras(labels, logits):
    return keras.losses.sparse_categorical_crossentropy(labels, logits, from_logits=True)


def masked(labels, logits):
    values = keras.losses.sparse_categorical_crossentropy(labels, logits, True, ignore_class=255)
    return tf.reduce_sum(values) / tf.reduce_sum(tf.cast(labels != 255, tf.float32))


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(losses, "REGISTERED", {})


def test_the_loss_is_the_weighted_mean_of_the_labelled_pixels():
    each = by_keras(LABELS[KNOWN], LOGITS[KNOWN]).numpy()
    assert float(rsseg_tf.losses.SegmentationLoss()(LABELS, LOGITS)) == pytest.approx(
        each.mean(), 1e-5
    )
    weighted = SegmentationLoss.from_config(SegmentationLoss([1, 2, 5]).get_config())
    expected = (each * np.array([1, 2, 5])[LABELS[KNOWN]]).mean()
    assert float(weighted(LABELS[..., None], LOGITS)) == pytest.approx(expected, 1e-5)
    assert SegmentationLoss(dice=1)(np.full_like(LABELS, 255), LOGITS) == 0


def test_a_head_is_scored_on_the_centres_of_its_cells_without_dice():
    head = LOGITS[:, :2, :2]
    expected = SegmentationLoss()(LABELS[:, 2::4, 2::4], head)
    assert float(SegmentationLoss(dice=1)(LABELS, head)) == pytest.approx(float(expected))


@pytest.mark.parametrize(
    "function",
    [
        by_keras,
        masked,
        lambda labels, logits: tf.reduce_mean(by_keras(labels, logits)),
        keras.losses.SparseCategoricalCrossentropy(from_logits=True),
        lambda: keras.losses.SparseCategoricalCrossentropy(from_logits=True),
    ],
)
def test_ignored_pixels_stay_out_of_a_registered_loss_of_any_form(function):
    losses.register("mine")(function)
    logits, loss = tf.Variable(LOGITS), tf.function(SegmentationLoss(function="mine").call)
    with tf.GradientTape() as tape:
        value = loss(LABELS, tf.identity(logits))
    assert float(value) == pytest.approx(float(SegmentationLoss()(LABELS, LOGITS)), 1e-5)
    gradient = tape.gradient(value, logits).numpy()
    assert gradient[KNOWN].all() and not gradient[~KNOWN].any()
    assert loss(np.full_like(LABELS, 255), LOGITS) == 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, z: tf.reduce_mean(tf.abs(z[:, 1:] - z[:, :-1])), "depends on where pixels lie"),
        (lambda y, z: z, "one for each pixel"),
        (lambda y, z: tf.reduce_mean(tf.math.log(z)), "finite"),
        (lambda y, z: y * z, "fails on labels"),
    ],
)
def test_a_loss_that_cannot_be_right_is_refused(function, message):
    losses.register("mine")(function)
    with pytest.raises(InputError, match=message):
        SegmentationLoss(function="mine")(LABELS, LOGITS)


def test_what_keras_would_take_in_silence_is_refused():
    with pytest.raises(InputError, match="class_weights="):
        SegmentationLoss()(LABELS, LOGITS, np.ones(2))
    with pytest.raises(InputError, match="--plugin"):
        SegmentationLoss(function="focal")
    with pytest.raises(InputError, match="built-in"):
        losses.register("cross_entropy")
    for measure in (SegmentationLoss(), MeanIoU(2), OverallAccuracy()):
        with pytest.raises(tf.errors.InvalidArgumentError, match="below the logits' 2 classes"):
            measure(LABELS, LOGITS[..., :2])


def test_the_metrics_are_scikit_learns_over_all_batches():
    logits = np.pad(LOGITS, [(0, 0)] * 3 + [(0, 1)], constant_values=-9)  # a class that is absent
    iou, accuracy = rsseg_tf.metrics.MeanIoU(4), OverallAccuracy()
    for batch in zip(LABELS[:, None], logits[:, None], strict=True):
        iou.update_state(*batch)
        accuracy.update_state(*batch)
    pair = LABELS[KNOWN], logits[KNOWN].argmax(-1)
    assert float(iou.result()) == pytest.approx(jaccard_score(*pair, average="macro"))
    assert float(accuracy.result()) == pytest.approx(accuracy_score(*pair))


def test_counting_goes_on_beyond_what_float32_can():
    iou = MeanIoU(2)
    iou.confusion.assign([[2**24, 0], [0, 0]])
    iou.update_state(np.zeros((1, 1, 1)), np.float32([[[[1, 0]]]]))
    assert iou.confusion.numpy()[0, 0] == 2**24 + 1
