"""The last layer of a saved model that has learnt instance boundaries, here called rims."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import keras
import tensorflow as tf


def _either(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return log(exp(a) + exp(b)) without overflow."""
    return tf.maximum(a, b) + tf.math.log(1 + tf.exp(-tf.abs(a - b)))


@keras.saving.register_keras_serializable("rsseg_tf")
class JoinRims(keras.layers.Layer):
    """Give each rim's probability back to its class. `owners` are those classes, in order.

    It returns the classes' logits, and the logit that a pixel of an object is on its rim.
    """

    def __init__(self, owners: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.owners = tuple(owners)

    def call(self, x: tf.Tensor) -> list[tf.Tensor]:
        planes = tf.split(x, x.shape[-1], -1)
        classes, rims = planes[: -len(self.owners)], planes[-len(self.owners) :]
        rim = reduce(_either, rims) - reduce(_either, [classes[owner] for owner in self.owners])
        for owner, own in zip(self.owners, rims, strict=True):
            classes[owner] = _either(classes[owner], own)
        return [tf.concat(classes, -1), rim]

    def compute_output_shape(self, shape: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        return [(*shape[:3], shape[3] - len(self.owners)), (*shape[:3], 1)]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "owners": list(self.owners)}
