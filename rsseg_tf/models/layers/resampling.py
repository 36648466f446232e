"""Layers that change the resolution, on inputs of any size."""

from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.errors import InputError

Shape = tuple[int | None, ...]


def _scaled(shape: Shape, factor: float, channels: int | None) -> Shape:
    height, width = (None if side is None else int(side * factor) for side in shape[1:3])
    return (shape[0], height, width, channels)


def extent(x: tf.Tensor) -> list[Any]:
    """Return height and width, as numbers where they are known when tracing."""
    return [x.shape[axis] or tf.shape(x)[axis] for axis in (1, 2)]


def _resized(x: tf.Tensor, size: list[Any]) -> tf.Tensor:
    # In float32: under XLA, the gradient of a half-precision resize has the wrong type.
    return tf.cast(tf.image.resize(tf.cast(x, tf.float32), size), x.dtype)


@keras.saving.register_keras_serializable("rsseg_tf")
class ResizeLike(keras.layers.Layer):
    """Resize the first input bilinearly to the height and width of the second."""

    def call(self, inputs: list[tf.Tensor]) -> tf.Tensor:
        x, like = inputs
        return _resized(x, extent(like))

    def compute_output_shape(self, shapes: list[Shape]) -> Shape:
        return (*shapes[1][:3], shapes[0][3])


class _Factor(keras.layers.Layer):
    def __init__(self, factor: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.factor = factor

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "factor": self.factor}


@keras.saving.register_keras_serializable("rsseg_tf")
class Upsample(_Factor):
    """Bilinear upsampling by a whole factor."""

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return _resized(x, [side * self.factor for side in extent(x)])

    def compute_output_shape(self, shape: Shape) -> Shape:
        return _scaled(shape, self.factor, shape[3])


@keras.saving.register_keras_serializable("rsseg_tf")
class SubPixel(_Factor):
    """Rearrange each pixel's r^2 x C channels into r x r pixels of C channels."""

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tf.nn.depth_to_space(x, self.factor)

    def compute_output_shape(self, shape: Shape) -> Shape:
        if (shape[3] or 0) % self.factor**2:
            raise InputError(
                f"SubPixel({self.factor}) needs a multiple of {self.factor**2} channels; "
                f"got {shape[3]}"
            )
        return _scaled(shape, self.factor, (shape[3] or 0) // self.factor**2)


@keras.saving.register_keras_serializable("rsseg_tf")
class BinPool(_Factor):
    """Average into `factor` x `factor` bins, which overlap where they do not divide the size."""

    def call(self, x: tf.Tensor) -> tf.Tensor:
        height, width = extent(x)
        batch, channels = tf.shape(x)[0], x.shape[3]
        rows = tf.matmul(self._averager(height), tf.reshape(x, (batch, height, width * channels)))
        rows = tf.reshape(rows, (batch * self.factor, width, channels))
        bins = tf.matmul(self._averager(width), rows)
        return tf.reshape(bins, (batch, self.factor, self.factor, channels))

    def _averager(self, length: Any) -> tf.Tensor:
        # Cell i spans [i, i + 1) and bin b spans [b, b + 1) x length / bins: take those that meet.
        cell = tf.range(length)[None, :] * self.factor
        start = tf.range(self.factor)[:, None] * length
        inside = tf.cast((cell + self.factor > start) & (cell < start + length), tf.float32)
        return tf.cast(inside / tf.reduce_sum(inside, 1, keepdims=True), self.compute_dtype)

    def compute_output_shape(self, shape: Shape) -> Shape:
        return (shape[0], self.factor, self.factor, shape[3])


@keras.saving.register_keras_serializable("rsseg_tf")
class PoolWithPositions(keras.layers.Layer):
    """2x2 max pooling that also returns which of the four pixels, 0 to 3, held the maximum.

    `max_pool_with_argmax` neither compiles under XLA nor exports.
    """

    def call(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        pooled = tf.nn.max_pool2d(x, 2, 2, "VALID")
        corners = tf.split(tf.nn.space_to_depth(x, 2), 4, -1)
        a, b, c = (tf.cast(corner < pooled, x.dtype) for corner in corners[:3])
        return pooled, a * (1 + b * (1 + c))

    def compute_output_shape(self, shape: Shape) -> tuple[Shape, Shape]:
        return _scaled(shape, 0.5, shape[3]), _scaled(shape, 0.5, shape[3])


@keras.saving.register_keras_serializable("rsseg_tf")
class Unpool(keras.layers.Layer):
    """Put each value back at the position that `PoolWithPositions` recorded, zero elsewhere."""

    def call(self, inputs: list[tf.Tensor]) -> tf.Tensor:
        x, positions = inputs
        corners = [x * tf.cast(tf.equal(positions, k), x.dtype) for k in range(4)]
        return tf.nn.depth_to_space(tf.concat(corners, -1), 2)

    def compute_output_shape(self, shapes: list[Shape]) -> Shape:
        return _scaled(shapes[0], 2, shapes[0][3])
