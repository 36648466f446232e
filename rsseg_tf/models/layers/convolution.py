"""Grouped and atrous convolutions that train on any device and export to ONNX."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import keras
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


def block_diagonal(kernel: tf.Tensor, blocks: int) -> tf.Tensor:
    """Spread a kernel of `blocks` groups over `blocks` times the inputs, zero between groups."""
    rows, columns, depth, filters = kernel.shape
    owner = tf.repeat(tf.eye(blocks, dtype=kernel.dtype), filters // blocks, axis=1)
    spread = kernel[:, :, None, :, :] * owner[:, None, :]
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
        chunks = math.gcd(self.groups, 4)
        if _FORWARD_ONLY.get():
            return tf.nn.conv2d(inputs, kernel, self.strides, padding)
        parts = [
            tf.nn.conv2d(x, block_diagonal(k, self.groups // chunks), self.strides, padding)
            for x, k in zip(tf.split(inputs, chunks, -1), tf.split(kernel, chunks, -1), strict=True)
        ]
        return tf.concat(parts, -1)


@keras.saving.register_keras_serializable("rsseg_tf")
class AtrousConv2D(keras.layers.Conv2D):
    """A dilated `Conv2D` that is one op in inference, where Keras's is space-to-batch and back."""

    def convolution_op(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        if _FORWARD_ONLY.get() and self.padding == "same" and all(k % 2 for k in self.kernel_size):
            # Padding by number: ONNX Runtime refuses "SAME" together with a dilation.
            pairs = zip(self.kernel_size, self.dilation_rate, strict=True)
            padding = [[0, 0], *([size // 2 * rate] * 2 for size, rate in pairs), [0, 0]]
            return tf.nn.conv2d(inputs, kernel, 1, padding, dilations=self.dilation_rate)
        return super().convolution_op(inputs, kernel)
