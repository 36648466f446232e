"""What SAM's parts share. Weights start as zeros, as they are only ever read from a file."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from rsseg_tf.models.layers.blocks import Tensor


class Table(keras.layers.Layer):
    """Learnt values. Its input only ties it into the graph."""

    def __init__(self, shape: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.values = self.add_weight(tuple(shape), "zeros")

    def call(self, _: Tensor) -> Tensor:
        return ops.convert_to_tensor(self.values)

    def compute_output_shape(self, _: Any) -> tuple[int, ...]:
        return tuple(self.values.shape)


class Attention(keras.layers.Layer):
    """Of projected [queries, keys, values], as (N, tokens, width). A batch of one is broadcast."""

    def __init__(self, heads: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.heads = heads

    def call(self, inputs: list[Tensor]) -> Tensor:
        width = inputs[0].shape[-1]
        queries, keys, values = (
            ops.reshape(x, (ops.shape(x)[0], -1, self.heads, width // self.heads)) for x in inputs
        )
        queries = ops.transpose(queries, (0, 2, 1, 3)) * (width // self.heads) ** -0.5
        shares = ops.softmax(queries @ ops.transpose(keys, (0, 2, 3, 1)))
        attended = ops.transpose(shares @ ops.transpose(values, (0, 2, 1, 3)), (0, 2, 1, 3))
        return ops.reshape(attended, (ops.shape(attended)[0], -1, width))

    def compute_output_shape(self, shapes: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        (batch, *own), (other, *_) = shapes[:2]
        return (other if batch == 1 else batch, *own)


def dense(x: Tensor, width: int, name: str, bias: bool = True) -> Tensor:
    return keras.layers.Dense(width, use_bias=bias, kernel_initializer="zeros", name=name)(x)


def norm(x: Tensor, name: str, epsilon: float = 1e-6) -> Tensor:
    return keras.layers.LayerNormalization(epsilon=epsilon, name=name)(x)


def gelu(x: Tensor) -> Tensor:
    return ops.gelu(x, approximate=False)


def to_windows(grid: Tensor, side: int) -> Tensor:
    """Return a (1, H, H, C) grid as (windows, side * side, C), with zeros beyond its edges."""
    _, length, _, width = grid.shape
    if spare := -length % side:
        grid = ops.pad(grid, ((0, 0), (0, spare), (0, spare), (0, 0)))
    count = (length + spare) // side
    cut = ops.transpose(ops.reshape(grid, (count, side, count, side * width)), (0, 2, 1, 3))
    return ops.reshape(cut, (count * count, side * side, width))


def from_windows(windows: Tensor, length: int) -> Tensor:
    count, side = (round(size**0.5) for size in windows.shape[:2])
    rows = ops.transpose(ops.reshape(windows, (count, count, side, -1)), (0, 2, 1, 3))
    grid = ops.reshape(rows, (1, count * side, count * side, windows.shape[2]))
    return grid[:, :length, :length] if count * side > length else grid
