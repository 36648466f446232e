"""The loss of a step over the output and the training heads, and the weights of the classes."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from rsseg_tf.losses import CROSS_ENTROPY, is_labelled, labels_at, sum_over_replicas, summed_loss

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


class StepLoss:
    """One replica's part of the loss. The parts of a global batch add up to its loss.

    Labels and `points` are those of `summed_loss`.
    """

    def __init__(
        self,
        head_weights: Sequence[float],
        strides: Sequence[int],
        class_weights: np.ndarray,
        dice: float = 0.0,
        function: str = CROSS_ENTROPY,
        points: Sequence[int] = (),
    ) -> None:
        self.head_weights, self.strides, self.function = head_weights, strides, function
        self.class_weights, self.dice, self.points = class_weights.astype(np.float32), dice, points

    def count_valid(self, labels: tf.Tensor) -> tf.Tensor:
        """Return the labelled pixels of the global batch, at the resolution of each head."""
        known = is_labelled(labels)
        counts = [tf.math.count_nonzero(labels_at(known, s)) for s in self.strides]
        return tf.maximum(sum_over_replicas(tf.cast(tf.stack(counts), tf.float32)), 1)

    def __call__(
        self, outputs: Sequence[tf.Tensor], labels: tf.Tensor, valid: tf.Tensor
    ) -> tf.Tensor:
        total = 0.0
        for head, logits in enumerate(outputs):
            own = labels_at(labels, self.strides[head])
            dice = self.dice if self.dice and head == 0 else None
            loss = summed_loss(own, logits, self.class_weights, dice, self.function, self.points)
            total += self.head_weights[head] * loss / valid[head]
        return total
