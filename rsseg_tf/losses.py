"""The loss that `train` uses, as a Keras loss, and the losses that a recipe can name."""

# ruff: noqa: E402
from rsseg_tf.support.startup import load_tensorflow

load_tensorflow()

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError, first_line, unknown
from rsseg_tf.raster.classes import IGNORE, NEVER
from rsseg_tf.support.plugins import check_name, remember_module_of

__all__ = ["SegmentationLoss", "register"]

CROSS_ENTROPY = "cross_entropy"
Function = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
Registered = TypeVar("Registered", bound=Callable[..., Any])
REGISTERED: dict[str, Function] = {}


def register(name: str) -> Callable[[Registered], Registered]:
    """Return a decorator that makes a loss known to the recipe key `loss.function`.

    It decorates a function of (N, H, W) int32 labels and (N, H, W, classes) logits, a Keras loss,
    or what returns one of those when called without arguments.

    Return a value for each pixel, and ignored pixels are left out for you. A loss that returns one
    number gets the labelled pixels alone, in one column, unless it leaves out the label 255 itself.
    """
    check_name("loss", name, [CROSS_ENTROPY])

    def decorate(loss: Registered) -> Registered:
        needed = [
            own
            for own in inspect.signature(loss).parameters.values()
            if own.default is own.empty and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
        ]
        if len(needed) not in (0, 2):
            raise InputError(f"the loss {name} must take (labels, logits), or no argument")
        made = loss if needed else loss()
        REGISTERED[name] = made.call if isinstance(made, keras.losses.Loss) else made
        remember_module_of(loss)
        return loss

    return decorate


@keras.saving.register_keras_serializable("rsseg_tf")
class SegmentationLoss(keras.losses.Loss):
    """The mean loss of the labelled pixels. Those with the label 255 do not count.

    Labels are (N, H, W) classes. Logits are (N, H, W, classes), or smaller by a whole factor, as a
    training head's are. `function` is "cross_entropy" or a registered name, `class_weights` has a
    number for each class, and `dice` is the weight of a Dice loss that is added to logits of full
    size.

    `points` are the classes that are learnt as heat maps. Labels then have a last axis: the class
    of area, and each heat from 0 to 255.
    """

    def __init__(
        self,
        class_weights: Sequence[float] | None = None,
        dice: float = 0.0,
        function: str = CROSS_ENTROPY,
        name: str = "segmentation_loss",
        points: Sequence[int] = (),
    ) -> None:
        super().__init__(name=name, dtype="float32")
        check_function(function)
        self.class_weights = None if class_weights is None else [float(w) for w in class_weights]
        self.dice, self.function, self.points = dice, function, list(points)

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        if sample_weight is not None:  # Keras would take the argmax of the labels over their width
            raise InputError("give class weights as SegmentationLoss(class_weights=), not to fit")
        return super().__call__(y_true, y_pred)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        classes = y_pred.shape[-1]
        weights = np.array(self.class_weights or [1] * classes, np.float32)
        if len(weights) != classes:
            raise InputError(f"got {len(weights)} class weights for logits of {classes} classes")
        labels = tf.cast(y_true, tf.int32) if self.points else class_labels(y_true, classes)
        stride = tf.shape(labels)[1] // tf.shape(y_pred)[1]
        labels = labels_at(labels, stride)
        dice = self.dice * tf.cast(stride == 1, tf.float32) if self.dice else None
        count = sum_over_replicas(tf.cast(tf.math.count_nonzero(is_labelled(labels)), tf.float32))
        loss = summed_loss(labels, y_pred, weights, dice, self.function, self.points)
        return loss / tf.maximum(count, 1)

    def get_config(self) -> dict[str, Any]:
        keys = ("class_weights", "dice", "function", "name", "points")
        return {key: getattr(self, key) for key in keys}


def check_function(name: str) -> None:
    if name != CROSS_ENTROPY and name not in REGISTERED:
        raise InputError(
            f"{unknown('loss.function', name, [CROSS_ENTROPY, *REGISTERED])}. Your own needs "
            "--plugin FILE, or in Python its import"
        )


def class_labels(labels: Any, classes: int) -> tf.Tensor:
    """Return labels as (N, H, W) int32. One that is no class would silently count as ignored."""
    labels = tf.cast(labels, tf.int32)
    if labels.shape.rank == 4 and labels.shape[3] != 1:
        raise InputError(f"labels must be (N, H, W) class indices, not one-hot; got {labels.shape}")
    labels = labels[..., 0] if labels.shape.rank == 4 else labels
    is_known = ((labels >= 0) & (labels < classes)) | (labels == IGNORE)
    message = f"labels must be below the logits' {classes} classes, or {IGNORE} where ignored"
    with tf.control_dependencies([tf.debugging.Assert(tf.reduce_all(is_known), [message])]):
        return tf.identity(labels)


def sum_over_replicas(value: tf.Tensor) -> tf.Tensor:
    replica = tf.distribute.get_replica_context()
    is_shared = replica is not None and replica.num_replicas_in_sync > 1
    return replica.all_reduce("SUM", value) if is_shared else value


def labels_at(labels: tf.Tensor, stride: int | tf.Tensor) -> tf.Tensor:
    """Downsample (N, H, W) labels by taking the pixel at the centre of each cell."""
    if isinstance(stride, int) and stride == 1:
        return labels
    return labels[:, stride // 2 :: stride, stride // 2 :: stride]


def is_labelled(labels: tf.Tensor) -> tf.Tensor:
    if labels.dtype.is_floating:
        return tf.reduce_any(labels > 0, -1)
    return (labels[..., 0] if labels.shape.rank == 4 else labels) != IGNORE


def summed_loss(
    labels: tf.Tensor,
    logits: tf.Tensor,
    class_weights: np.ndarray,
    dice: Any,
    function: str,
    points: Sequence[int] = (),
) -> tf.Tensor:
    """Return the loss summed over the labelled pixels, and with Dice unless that is None.

    Labels are (N, H, W) classes, or (N, H, W, classes) probabilities that are 0 where ignored. With
    `points`, the former have a last axis for the heat maps, and the latter have those as classes.
    """
    if not points:
        return _area_loss(labels, logits, class_weights, dice, function)
    is_point = np.isin(np.arange(len(class_weights)), points).astype(np.float32)
    known, loss = tf.cast(is_labelled(labels), tf.float32), 0.0
    if labels.dtype.is_floating:
        soft = tf.cast(labels, tf.float32)
        areas, heats = soft * (1 - is_point), [soft[..., index] for index in points]
    else:
        areas, *heats = tf.unstack(labels, 1 + len(points), -1)
        heats = [tf.cast(heat, tf.float32) / 255 for heat in heats]
    for index, heat in zip(points, heats, strict=True):
        loss += _heat_loss(heat, logits[..., index], known, dice) / len(points)
    if len(class_weights) > len(points) + 1:
        loss += _area_loss(areas, logits + NEVER * is_point, class_weights, dice, function)
    return loss


def _heat_loss(heat: tf.Tensor, logits: tf.Tensor, known: tf.Tensor, dice: Any) -> tf.Tensor:
    """Return the binary cross-entropy, and a Dice loss that is 0 for the true heat map."""
    loss = tf.reduce_sum(known * tf.nn.sigmoid_cross_entropy_with_logits(heat, logits))
    if dice is None:
        return loss
    predicted, true = known * tf.sigmoid(logits), known * heat
    sums = [tf.reduce_sum(x) for x in ((predicted - true) ** 2, predicted**2 + true**2)]
    error, both = tf.unstack(sum_over_replicas(tf.stack(sums)))
    return loss + dice * error / (both + 1) * tf.reduce_sum(known)


def _area_loss(
    labels: tf.Tensor, logits: tf.Tensor, class_weights: np.ndarray, dice: Any, function: str
) -> tf.Tensor:
    classes = len(class_weights)
    # Classes come first: reductions over a short last axis are slow on a CPU.
    rows = tf.transpose(tf.reshape(logits, (-1, classes)))
    one_hot = _targets(labels, classes)
    rows -= tf.stop_gradient(tf.reduce_max(rows, 0, keepdims=True))
    log_p = rows - tf.math.log(tf.reduce_sum(tf.exp(rows), 0, keepdims=True))
    if function == CROSS_ENTROPY:
        loss = tf.reduce_sum(-tf.reduce_sum(one_hot * log_p, 1) * class_weights)
    else:
        loss = _summed_own(function, labels, logits, class_weights)
    if dice is not None:
        # Weighted by this part's pixels, so that the parts of a batch add up to one Dice loss.
        loss += dice * _dice(tf.exp(log_p), one_hot) * tf.reduce_sum(one_hot)
    return loss


def _targets(labels: tf.Tensor, classes: int) -> tf.Tensor:
    """Return (classes, pixels) probabilities, all zero where a pixel is ignored."""
    if labels.dtype.is_floating:
        return tf.transpose(tf.reshape(tf.cast(labels, tf.float32), (-1, classes)))
    return tf.one_hot(tf.cast(tf.reshape(labels, [-1]), tf.int32), classes, axis=0)


def _dice(probabilities: tf.Tensor, one_hot: tf.Tensor) -> tf.Tensor:
    """Return 1 - soft Dice, averaged over the classes that the batch holds."""
    labelled = tf.reduce_sum(one_hot, 0, keepdims=True)
    sums = [
        tf.reduce_sum(x, 1) for x in (probabilities * one_hot, probabilities * labelled, one_hot)
    ]
    shared, predicted, true = tf.unstack(sum_over_replicas(tf.stack(sums)))
    present = tf.cast(true > 0, tf.float32)
    losses = 1 - 2 * shared / tf.maximum(predicted + true, 1)
    return tf.reduce_sum(losses * present) / tf.maximum(tf.reduce_sum(present), 1)


def _summed_own(name: str, labels: tf.Tensor, logits: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
    if labels.dtype.is_floating:
        labels = tf.where(tf.reduce_any(labels > 0, -1), tf.argmax(labels, -1), IGNORE)
    labels, function = tf.cast(labels, tf.int32), REGISTERED[name]
    known = labels != IGNORE
    kind = _kind_of(function, name, len(weights))
    if kind == "for each pixel":
        labels = tf.where(known, labels, 0)
        values = tf.reshape(function(labels, logits), tf.shape(labels)) * tf.gather(weights, labels)
        return tf.reduce_sum(tf.where(known, values, 0))
    if kind == "of the labelled pixels":
        labels, logits = (tf.boolean_mask(x, known)[None, :, None] for x in (labels, logits))
    count = tf.cast(tf.math.count_nonzero(known), tf.float32)
    mean = tf.cond(count > 0, lambda: tf.reduce_mean(function(labels, logits)), lambda: 0.0)
    return count * mean


@cache
def _kind_of(function: Function, name: str, classes: int) -> str:
    """Find by trial how ignored pixels can be kept out of a registered loss."""
    rng, shape = np.random.default_rng(0), (1, 32, 32)
    labels = rng.integers(classes, size=shape, dtype=np.int32)
    logits = rng.normal(size=(*shape, classes)).astype(np.float32)

    def value(labels: np.ndarray, logits: np.ndarray) -> np.ndarray:
        with tf.init_scope():
            return np.asarray(function(tf.constant(labels), tf.constant(logits)))

    try:
        plain = value(labels, logits)
    except Exception as error:  # the user's code may fail in any way
        raise InputError(
            f"the loss {name} fails on labels of {shape} and logits of {logits.shape} "
            f"({first_line(error)})"
        ) from error
    if plain.shape[:3] == shape and plain.size == labels.size:
        return "for each pixel"
    if plain.size != 1 or not np.isfinite(plain).all():
        raise InputError(
            f"the loss {name} must return one finite number, or one for each pixel of {shape}, "
            f"from logits; got {plain.item() if plain.size == 1 else plain.shape}"
        )
    holes = np.where(np.arange(32) < 16, labels, IGNORE).astype(np.int32)
    changed = np.where(holes[..., None] == IGNORE, 3 - 4 * logits, logits)
    with suppress(tf.errors.OpError):
        if np.allclose(value(holes, logits), value(holes, changed), 1e-5):
            return "that ignores by itself"
    if not np.allclose(plain, value(labels.reshape(1, -1, 1), logits.reshape(1, -1, 1, classes))):
        raise InputError(
            f"the loss {name} depends on where pixels lie, and counts ignored ones; have it leave "
            f"out the label {IGNORE}, or return a value for each pixel"
        )
    return "of the labelled pixels"
