"""The last layer of a taught model. `teaching` computes the same in NumPy, and explains it."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.models.layers.resampling import Shape, extent

LEAST_SPREAD, LEAST_SQUARE, LEAST_SHARE = 0.05, 1e-3, 1e-4


def _around(x: tf.Tensor) -> list[tf.Tensor]:
    """Return the grid shifted to each of its 3 x 3 neighbours, with its edges repeated."""
    rows = (tf.concat([x[:, :1], x[:, :-1]], 1), x, tf.concat([x[:, 1:], x[:, -1:]], 1))
    return [
        shifted
        for y in rows
        for shifted in (
            tf.concat([y[:, :, :1], y[:, :, :-1]], 2),
            y,
            tf.concat([y[:, :, 1:], y[:, :, -1:]], 2),
        )
    ]


def _squared_distances(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    lengths = tf.reduce_sum(a * a, -1)[..., None] + tf.reduce_sum(b * b, -1)[..., None, :]
    return tf.nn.relu(lengths - 2 * tf.matmul(a, b, transpose_b=True))


@keras.saving.register_keras_serializable("rsseg_tf")
class KernelHead(keras.layers.Layer):
    """Score each patch by its likeness to some `anchors`, and each pixel by the patches like it.

    The inputs are "image", and perhaps "tokens" and the logits of a "prior" model to correct.
    `shapes` lists the weights' names and shapes. `body` identifies the layers before this one.
    """

    def __init__(self, patch: int, shapes: Sequence[Any], body: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.patch, self.body = patch, body
        self.shapes = tuple((name, tuple(shape)) for name, shape in shapes)

    def build(self, _: Any) -> None:
        for name, shape in self.shapes:
            setattr(self, name, self.add_weight(shape, "zeros", trainable=False, name=name))

    def call(self, inputs: Mapping[str, tf.Tensor]) -> tf.Tensor:
        pixels = (inputs["image"] - self.mean) / self.std
        means = tf.nn.avg_pool2d(pixels, self.patch, self.patch, "VALID")
        cells = self._cells(pixels, means, inputs.get("tokens"))
        scores = tf.exp(-_squared_distances(cells, tf.convert_to_tensor(self.anchors)))
        scores = self._spread(scores @ self.coefficients, pixels, means)
        if "prior" not in inputs:
            return scores
        further = self.coefficients.shape[1] - inputs["prior"].shape[3]
        prior = tf.pad(tf.nn.softmax(inputs["prior"]), [(0, 0)] * 3 + [(0, further)])
        return tf.math.log(tf.maximum(prior + scores, LEAST_SHARE))

    def _cells(self, pixels: tf.Tensor, means: tf.Tensor, tokens: tf.Tensor | None) -> tf.Tensor:
        squares = tf.nn.avg_pool2d(pixels * pixels, self.patch, self.patch, "VALID")
        spreads = tf.math.log(tf.sqrt(tf.nn.relu(squares - means * means)) + LEAST_SPREAD)
        joined = tf.concat([means, spreads] + ([] if tokens is None else [tokens]), -1)
        rows = (tf.reshape(joined, (-1, joined.shape[3])) - self.centre) * self.scale
        cells = rows @ self.projection
        strange = (rows * rows) @ self.whole - (cells * cells) @ self.kept - self.usual
        return tf.concat([cells, tf.sqrt(tf.nn.relu(strange))], -1)

    def _spread(self, scores: tf.Tensor, pixels: tf.Tensor, means: tf.Tensor) -> tf.Tensor:
        size, channels, classes = self.patch**2, pixels.shape[3], scores.shape[1]
        grid = (-1, *extent(means))
        smooth = tf.nn.space_to_depth(tf.add_n(_around(pixels)) / 9, self.patch)
        own, near = (
            tf.reshape(tf.reshape(x, (-1, channels)) @ self.guide, (-1, count, channels))
            for x, count in ((smooth, size), (tf.concat(_around(means), -1), 9))
        )
        shares = tf.nn.softmax(-tf.sqrt(_squared_distances(own, near) + LEAST_SQUARE) - self.far)
        around = tf.concat(_around(tf.reshape(scores, (*grid, classes))), -1)
        spread = shares @ tf.reshape(around, (-1, 9, classes))
        return tf.nn.depth_to_space(tf.reshape(spread, (*grid, size * classes)), self.patch)

    def compute_output_shape(self, shapes: Mapping[str, Shape]) -> Shape:
        return (*shapes["image"][:3], dict(self.shapes)["coefficients"][1])

    def get_config(self) -> dict[str, Any]:
        shapes = [[name, list(shape)] for name, shape in self.shapes]
        return super().get_config() | {"patch": self.patch, "shapes": shapes, "body": self.body}
