"""Batch normalisation that is fused on one device and synchronized on several."""

from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.models.layers.convolution import is_forward_only


def normalise_in_one_op(
    x: tf.Tensor, gamma: Any, beta: Any, mean: Any, variance: Any, epsilon: float
) -> tf.Tensor:
    """Normalise by known moments. Engines fuse this op with its neighbours, but not its parts."""
    return tf.raw_ops.FusedBatchNormV3(
        x=x,
        scale=gamma,
        offset=beta,
        mean=mean,
        variance=variance,
        epsilon=epsilon,
        is_training=False,
    )[0]


@keras.saving.register_keras_serializable("rsseg_tf")
class BatchNorm(keras.layers.BatchNormalization):
    """Keras's layer for (N, H, W, C), with statistics over the global batch of any strategy."""

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        gamma, beta = self.gamma.value, self.beta.value
        if is_forward_only():
            moments = self.moving_mean.value, self.moving_variance.value
            return normalise_in_one_op(inputs, gamma, beta, *moments, self.epsilon)
        replica = tf.distribute.get_replica_context()
        shared = replica is not None and replica.num_replicas_in_sync > 1
        # One pooled tile has no variance: the fused op gives 0 for it on a CPU, and NaN on a GPU.
        alone = not shared and tuple(inputs.shape[:3]) == (1, 1, 1)
        if alone or not (training and self.trainable):
            return super().call(inputs, training=False)
        if shared:
            x = tf.cast(inputs, tf.float32)
            # Two passes: E[x^2] - E[x]^2 loses a small variance under a large mean.
            mean = replica.all_reduce("MEAN", tf.reduce_mean(x, (0, 1, 2)))
            variance = replica.all_reduce("MEAN", tf.reduce_mean(tf.square(x - mean), (0, 1, 2)))
            outputs = (x - mean) * (gamma * tf.math.rsqrt(variance + self.epsilon)) + beta
        else:
            outputs, mean, unbiased = tf.raw_ops.FusedBatchNormV3(
                x=inputs, scale=gamma, offset=beta, mean=[], variance=[], epsilon=self.epsilon
            )[:3]
            count = tf.cast(tf.reduce_prod(tf.shape(inputs)[:3]), tf.float32)
            variance = unbiased * (count - 1) / count
            if None in inputs.shape[:3]:  # whether it is alone shows only now
                variance = tf.where(count > 1, variance, self.moving_variance.value)
        for moving, value in ((self.moving_mean, mean), (self.moving_variance, variance)):
            moving.assign(moving * self.momentum + value * (1 - self.momentum))
        return tf.cast(outputs, self.compute_dtype)
