"""Convolutions of our own, which train on any device and export to ONNX."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import keras
import numpy as np
import tensorflow as tf

_FORWARD_ONLY = ContextVar("forward_only", default=False)


@contextmanager
def forward_only() -> Iterator[None]:
    """Trace with ops that are faster and export well, but may have no gradient on a CPU."""
    token = _FORWARD_ONLY.set(True)
    try:
        yield
    finally:
        _FORWARD_ONLY.reset(token)


def is_forward_only() -> bool:
    return _FORWARD_ONLY.get()


def block_diagonal(kernel: tf.Tensor, groups: int, chunks: int) -> tf.Tensor:
    """Spread a kernel of `groups` groups over the inputs of `chunks` wider ones, zero between."""
    rows, columns, depth, filters = kernel.shape
    blocks = groups // chunks
    owner = np.tile(np.eye(blocks).repeat(filters // groups, axis=1), chunks)
    spread = tf.expand_dims(kernel, 2) * tf.constant(owner[:, None, :], kernel.dtype)
    return tf.reshape(spread, (rows, columns, blocks * depth, filters))


@keras.saving.register_keras_serializable("rsseg_tf")
class GroupedConv2D(keras.layers.Conv2D):
    """`Conv2D(groups=)` with the same weights, computed as a few dense convolutions.

    Keras compiles its own with XLA, which is some 30 times slower on a CPU and does not export.
    """

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        if self.use_bias or self.dilation_rate != (1, 1):
            raise ValueError("GroupedConv2D takes neither a bias nor a dilation rate")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        kernel = keras.ops.convert_to_tensor(self.kernel)
        padding = self.padding.upper()
        # On a CPU without oneDNN, TensorFlow fuses a grouped convolution into one that refuses it.
        if is_forward_only() and tf.config.list_logical_devices("GPU"):
            return tf.nn.conv2d(inputs, kernel, self.strides, padding)
        chunks = math.gcd(self.groups, 4)
        kernels = tf.split(block_diagonal(kernel, self.groups, chunks), chunks, -1)
        pairs = zip(tf.split(inputs, chunks, -1), kernels, strict=True)
        return tf.concat([tf.nn.conv2d(x, k, self.strides, padding) for x, k in pairs], -1)


@keras.saving.register_keras_serializable("rsseg_tf")
class AtrousConv2D(keras.layers.Conv2D):
    """A dilated `Conv2D` that is one op in inference, where Keras's is space-to-batch and back."""

    def convolution_op(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        centred = self.padding == "same" and all(size % 2 for size in self.kernel_size)
        if centred and is_forward_only():
            # Padding by number: ONNX Runtime refuses "SAME" together with a dilation.
            pairs = zip(self.kernel_size, self.dilation_rate, strict=True)
            padding = [[0, 0], *([size // 2 * rate] * 2 for size, rate in pairs), [0, 0]]
            return tf.nn.conv2d(inputs, kernel, 1, padding, dilations=self.dilation_rate)
        sides = zip(inputs.shape[1:3], self.dilation_rate, strict=True)
        if centred and all(side and side <= rate for side, rate in sides):
            # On a small tile every tap but the centre falls on padding.
            row, column = (size // 2 for size in self.kernel_size)
            return tf.nn.conv2d(inputs, kernel[row : row + 1, column : column + 1], 1, "VALID")
        return super().convolution_op(inputs, kernel)


@keras.saving.register_keras_serializable("rsseg_tf")
class GainConv2D(keras.layers.Conv2D):
    """A `Conv2D` whose input is first multiplied by `gain`, a number that is not trained.

    Scaling the kernel instead would give the same start, but Adam's steps would not shrink with it.
    """

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        super().build(input_shape)
        self.gain = self.add_weight(shape=(), initializer="ones", trainable=False, name="gain")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return super().call(inputs * self.gain)

    # Conv2D's own pair knows only the kernel and the bias.
    save_own_variables = keras.Layer.save_own_variables
    load_own_variables = keras.Layer.load_own_variables
