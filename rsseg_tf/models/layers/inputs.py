"""Layers at the entrance of a network."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.errors import InputError
from rsseg_tf.models.layers.batch_norm import normalise_in_one_op
from rsseg_tf.models.layers.convolution import is_forward_only


def check_size(height: int | None, width: int | None, stride: int) -> None:
    """Refuse a size that the network's stride does not divide, and name one that works."""
    if any(side is not None and (side % stride or side < 1) for side in (height, width)):
        rows, columns = (max(1, -(-(side or 1) // stride)) * stride for side in (height, width))
        raise InputError(
            f"this network needs a height and width that are multiples of {stride}; "
            f"got {height} x {width}, and {rows} x {columns} would work"
        )


@keras.saving.register_keras_serializable("rsseg_tf")
class SizeCheck(keras.layers.Layer):
    """Pass the input through, after `check_size`."""

    def __init__(self, stride: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stride = stride

    def call(self, x: tf.Tensor) -> tf.Tensor:
        check_size(x.shape[1], x.shape[2], self.stride)
        return x

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "stride": self.stride}


@keras.saving.register_keras_serializable("rsseg_tf")
class Channels(keras.layers.Layer):
    """Pick channels by index and compute (x - mean) / std on each."""

    def __init__(
        self, picks: Sequence[int], mean: Sequence[float], std: Sequence[float], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.picks, self.mean, self.std = tuple(picks), tuple(mean), tuple(std)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if self.picks != tuple(range(x.shape[3])):
            x = tf.gather(x, self.picks, axis=3)
        scale = tf.constant([1 / value for value in self.std], tf.float32)
        if is_forward_only():
            # With a variance of 1 less the epsilon, only the mean and the scale act.
            unit, zero = [1 - 2**-10] * len(self.picks), [0.0] * len(self.picks)
            return normalise_in_one_op(
                x, scale, zero, tf.constant(self.mean, tf.float32), unit, 2**-10
            )
        # By rows: broadcasting over a last axis this short is slow.
        shape = tf.shape(x)
        mean, scale = (tf.tile(tf.cast(own, x.dtype), shape[2:3]) for own in (self.mean, scale))
        rows = (tf.reshape(x, (-1, shape[2] * shape[3])) - mean) * scale
        return tf.ensure_shape(tf.reshape(rows, shape), x.shape)

    def compute_output_shape(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*shape[:3], len(self.picks))

    def get_config(self) -> dict[str, Any]:
        own = {"picks": list(self.picks), "mean": list(self.mean), "std": list(self.std)}
        return {**super().get_config(), **own}


@keras.saving.register_keras_serializable("rsseg_tf")
class Normalise(Channels):
    """The first layer of a saved model. Its `card` is the model's metadata, as JSON.

    `bounds` are the lowest and highest value of each channel, to which it is clipped first.
    """

    def __init__(
        self,
        picks: Sequence[int],
        mean: Sequence[float],
        std: Sequence[float],
        card: str,
        bounds: Sequence[Sequence[float]] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(picks, mean, std, **kwargs)
        self.card, self.bounds = card, bounds and tuple(map(tuple, bounds))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if self.bounds:
            low, high = (tf.constant(ends, x.dtype) for ends in zip(*self.bounds, strict=True))
            x = tf.minimum(tf.maximum(x, low), high)
        return super().call(x)

    def get_config(self) -> dict[str, Any]:
        bounds = {"bounds": [list(ends) for ends in self.bounds]} if self.bounds else {}
        return {**super().get_config(), "card": self.card, **bounds}
