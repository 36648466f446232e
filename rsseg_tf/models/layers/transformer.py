"""The layers of a vision transformer, for images of any size.

Tokens stay float32 under any precision, as a few of their channels are far larger than the rest.
Only the matrix products take the layer's own type.
"""

from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.models.layers.resampling import Shape, extent

EPSILON = 1e-6
HEAD_WIDTH = 64
_KEYS = -0.75  # of the cubic kernel, as in PyTorch; TensorFlow's own resize takes -0.5


def bicubic(old: int, new: Any) -> tf.Tensor:
    """Return the (new, old) matrix that resizes one axis, with its end values repeated beyond."""
    centres = (tf.cast(tf.range(new), tf.float32) + 0.5) * (old / tf.cast(new, tf.float32)) - 0.5
    far = tf.abs(centres[:, None] - tf.range(-2.0, old + 2))
    near = ((_KEYS + 2) * far - (_KEYS + 3)) * far * far + 1
    taps = tf.where(far < 1, near, _KEYS * (far - 1) * tf.square(tf.minimum(far, 2) - 2))
    return taps @ tf.one_hot([0, 0, *range(old), old - 1, old - 1], old)


def _cells(image: tf.Tensor, patch: int) -> list[Any]:
    return [side // patch for side in extent(image)]


def _normalised(x: tf.Tensor, gamma: Any, beta: Any) -> tf.Tensor:
    x -= tf.reduce_mean(x, -1, keepdims=True)
    return x * tf.math.rsqrt(tf.reduce_mean(x * x, -1, keepdims=True) + EPSILON) * gamma + beta


class _Layer(keras.layers.Layer):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"autocast": False})

    def _weight(self, name: str, *shape: int, start: str = "random_normal") -> keras.Variable:
        return self.add_weight(shape, start, name=name, autocast=False)

    def _pair(self, *shape: int) -> list[keras.Variable]:
        """Return a kernel and its bias, or for one axis a normalisation's scale and shift."""
        if len(shape) == 1:
            return [self._weight("gamma", *shape, start="ones"), self._zeros("beta", *shape)]
        return [self._weight("kernel", *shape), self._zeros("bias", shape[-1])]

    def _zeros(self, name: str, size: int) -> keras.Variable:
        return self._weight(name, size, start="zeros")

    def _dense(self, rows: tf.Tensor, kernel: Any, bias: Any) -> tf.Tensor:
        rows, kernel, bias = (tf.cast(x, self.compute_dtype) for x in (rows, kernel, bias))
        return tf.nn.bias_add(rows @ kernel, bias)


@keras.saving.register_keras_serializable("rsseg_tf")
class PatchTokens(_Layer):
    """Return a class token, and a token for each whole patch of the first three channels.

    Their positions come from a table of `table` x `table`, which is stretched over the image.
    """

    def __init__(self, width: int, patch: int, table: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.width, self.patch, self.table = width, patch, table

    def build(self, _: Shape) -> None:
        self.embedding = self._pair(3 * self.patch**2, self.width)
        self.first = self._weight("class_token", self.width)
        self.positions = self._weight("positions", self.table, self.table * self.width)

    def call(self, image: tf.Tensor) -> tf.Tensor:
        rows, columns = _cells(image, self.patch)
        colours = image[:, : rows * self.patch, : columns * self.patch, :3]
        patches = tf.reshape(tf.nn.space_to_depth(colours, self.patch), (-1, 3 * self.patch**2))
        tokens = tf.cast(self._dense(patches, *self.embedding), tf.float32)
        table = tf.reshape(bicubic(self.table, rows) @ self.positions, (-1, self.table, self.width))
        positions = tf.reshape(bicubic(self.table, columns) @ table, (-1, self.width))
        tokens = tf.reshape(tokens, (-1, rows * columns, self.width)) + positions
        return tf.concat([tf.zeros_like(tokens[:, :1]) + self.first, tokens], 1)

    def compute_output_shape(self, shape: Shape) -> Shape:
        rows, columns = ((side or 0) // self.patch for side in shape[1:3])
        return (shape[0], 1 + rows * columns if rows * columns else None, self.width)

    def get_config(self) -> dict[str, Any]:
        own = {"width": self.width, "patch": self.patch, "table": self.table}
        return super().get_config() | own


@keras.saving.register_keras_serializable("rsseg_tf")
class TransformerBlock(_Layer):
    """Attention over all tokens, and then a perceptron of four times their width."""

    def build(self, shape: tuple[int, int, int]) -> None:
        width = shape[-1]
        self.norm1, self.qkv = self._pair(width), self._pair(width, 3 * width)
        self.out, self.norm2 = self._pair(width, width), self._pair(width)
        self.fc1, self.fc2 = self._pair(width, 4 * width), self._pair(4 * width, width)

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        count, width = tokens.shape[1] or tf.shape(tokens)[1], tokens.shape[2]
        x = tf.reshape(tokens, (-1, width))
        qkv = self._dense(_normalised(x, *self.norm1), *self.qkv)
        heads = tf.reshape(qkv, (-1, count, 3 * width // HEAD_WIDTH, HEAD_WIDTH))
        queries, keys, values = tf.split(tf.transpose(heads, (0, 2, 1, 3)), 3, 1)
        shares = tf.nn.softmax(tf.matmul(queries * HEAD_WIDTH**-0.5, keys, transpose_b=True))
        attended = tf.reshape(tf.transpose(shares @ values, (0, 2, 1, 3)), (-1, width))
        x += tf.cast(self._dense(attended, *self.out), tf.float32)
        hidden = self._dense(_normalised(x, *self.norm2), *self.fc1)
        hidden = hidden * (tf.math.erf(hidden * 0.5**0.5) + 1) * 0.5  # GELU
        x += tf.cast(self._dense(hidden, *self.fc2), tf.float32)
        return tf.reshape(x, (-1, count, width))

    def compute_output_shape(self, shape: Shape) -> Shape:
        return shape


@keras.saving.register_keras_serializable("rsseg_tf")
class TokenNorm(_Layer):
    """Normalise each of a list of token sequences alike, and join their channels."""

    def build(self, shapes: list[tuple[int, int, int]]) -> None:
        self.norm = self._pair(shapes[0][-1])

    def call(self, taps: list[tf.Tensor]) -> tf.Tensor:
        return tf.concat([_normalised(tokens, *self.norm) for tokens in taps], -1)

    def compute_output_shape(self, shapes: list[tuple[int, int, int]]) -> Shape:
        return (*shapes[0][:2], len(shapes) * shapes[0][2])


@keras.saving.register_keras_serializable("rsseg_tf")
class TokenGrid(_Layer):
    """Lay the first input's patch tokens out as the patches lie in the second, the image."""

    def __init__(self, patch: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.patch = patch

    def call(self, inputs: list[tf.Tensor]) -> tf.Tensor:
        tokens, image = inputs
        return tf.reshape(tokens[:, 1:], (-1, *_cells(image, self.patch), tokens.shape[2]))

    def compute_output_shape(self, shapes: list[Shape]) -> Shape:
        rows, columns = (side and side // self.patch for side in shapes[1][1:3])
        return (shapes[0][0], rows, columns, shapes[0][2])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"patch": self.patch}
