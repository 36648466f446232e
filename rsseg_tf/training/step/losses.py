"""Cross-entropy over the output and the training heads, with class weights and Dice."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from rsseg_tf.raster.classes import IGNORE

RAREST = 0.005  # a class with a smaller share of the pixels gets no more weight


def median_frequency_weights(scene_counts: np.ndarray) -> np.ndarray:
    """Return Eigen and Fergus's class weights from (scenes, classes) pixel counts.

    A class's frequency is its share of the scenes in which it occurs. One that never does gets 0.
    """
    present = scene_counts.sum(0) > 0
    frequency = scene_counts.sum(0)[present] / (scene_counts.sum(1) @ (scene_counts > 0))[present]
    weights = np.zeros(len(present), np.float32)
    weights[present] = np.median(frequency) / frequency
    return weights


def fourth_root_weights(scene_counts: np.ndarray) -> np.ndarray:
    """Return mild class weights from (scenes, classes) pixel counts; the pixels' mean is 1."""
    shares = scene_counts.sum(0) / scene_counts.sum()
    weights = np.maximum(shares, RAREST) ** -0.25
    return (weights / (weights @ shares)).astype(np.float32)


CLASS_WEIGHTS = {"median_frequency": median_frequency_weights, "fourth_root": fourth_root_weights}


def sum_over_replicas(value: tf.Tensor) -> tf.Tensor:
    replica = tf.distribute.get_replica_context()
    return replica.all_reduce("SUM", value) if replica.num_replicas_in_sync > 1 else value


def labels_at(labels: tf.Tensor, stride: int) -> tf.Tensor:
    """Downsample (N, H, W) labels by taking the pixel at the centre of each cell."""
    return labels if stride == 1 else labels[:, stride // 2 :: stride, stride // 2 :: stride]


class SegmentationLoss:
    """One replica's part of the loss. The parts of a global batch add up to its loss.

    Labels are (N, H, W) classes, or (N, H, W, classes) probabilities that are 0 where ignored.
    """

    def __init__(
        self,
        head_weights: Sequence[float],
        strides: Sequence[int],
        class_weights: np.ndarray,
        dice: float = 0.0,
    ) -> None:
        self.head_weights, self.strides = head_weights, strides
        self.class_weights, self.dice = class_weights.astype(np.float32), dice

    def count_valid(self, labels: tf.Tensor) -> tf.Tensor:
        """Return the labelled pixels of the global batch, at the resolution of each head."""
        known = tf.reduce_any(labels > 0, -1) if labels.dtype.is_floating else labels != IGNORE
        counts = [tf.math.count_nonzero(labels_at(known, s)) for s in self.strides]
        return tf.maximum(sum_over_replicas(tf.cast(tf.stack(counts), tf.float32)), 1)

    def __call__(
        self, outputs: Sequence[tf.Tensor], labels: tf.Tensor, valid: tf.Tensor
    ) -> tf.Tensor:
        classes, total = len(self.class_weights), 0.0
        for head, logits in enumerate(outputs):
            # Classes come first: reductions over a short last axis are slow on a CPU.
            logits = tf.transpose(tf.reshape(logits, (-1, classes)))
            one_hot = _targets(labels_at(labels, self.strides[head]), classes)
            logits -= tf.stop_gradient(tf.reduce_max(logits, 0, keepdims=True))
            log_p = logits - tf.math.log(tf.reduce_sum(tf.exp(logits), 0, keepdims=True))
            by_class = -tf.reduce_sum(one_hot * log_p, 1)
            loss = tf.reduce_sum(by_class * self.class_weights)
            if self.dice and head == 0:
                # Weighted by this part's pixels, so that the parts add up to one Dice loss.
                loss += self.dice * _dice(tf.exp(log_p), one_hot) * tf.reduce_sum(one_hot)
            total += self.head_weights[head] * loss / valid[head]
        return total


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
