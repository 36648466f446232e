"""A vision transformer as ONNX nodes, in float32."""

from collections.abc import Sequence

import numpy as np

from rsseg_tf.saved.onnx_form.nodes import END, Nodes

EPSILON, HEAD_WIDTH = 1e-6, 64  # as in the Keras layers


def patch_tokens(op: Nodes, image: str, weights: Sequence[np.ndarray], patch: int) -> str:
    """`image` has only the three colours."""
    kernel, bias, first, positions = weights
    table, width = len(positions), len(bias)
    kernel = kernel.reshape(patch, patch, 3, width).transpose(3, 2, 0, 1)
    grid = op("Conv", image, op.constant(kernel), op.constant(bias), strides=[patch] * 2)

    def stretching(axis: int) -> str:
        """Resizing the table itself would take several times as long."""
        size = op("Concat", op("Shape", grid, start=axis, end=axis + 1), op.integers(table), axis=0)
        return op("Resize", op.constant(np.eye(table)), "", "", size, mode="cubic")

    rows = op("MatMul", stretching(2), op.constant(positions))
    rows = op("Reshape", rows, op.integers(-1, table, width))
    tokens = op("Add", op.channels_last(grid), op("MatMul", stretching(3), rows))
    batch = op("Concat", op("Shape", grid, end=1), op.integers(1, width), axis=0)
    tokens = op("Reshape", tokens, op.integers(0, -1, width))
    return op("Concat", op("Expand", op.constant(first), batch), tokens, axis=1)


def token_grid(op: Nodes, tokens: str, image: str, patch: int) -> str:
    cells = op("Div", op("Shape", image, start=2), op.integers(patch))
    shape = op("Concat", op.integers(0), cells, op("Shape", tokens, start=2), axis=0)
    patches = op("Slice", tokens, op.integers(1), op.integers(END), op.integers(1))
    return op.channels_first(op("Reshape", patches, shape))


def _attention(op: Nodes, x: str, kernel: np.ndarray, bias: np.ndarray) -> str:
    heads = op.integers(0, 0, -1, HEAD_WIDTH)

    def part(name: str, index: int, gain: float, order: list[int]) -> str:
        values = (np.split(own, 3, -1)[index] * gain for own in (kernel, bias))
        return op("Transpose", op("Reshape", op.dense(x, name, *values), heads), perm=order)

    queries = part("query", 0, HEAD_WIDTH**-0.5, [0, 2, 1, 3])
    shares = op("Softmax", op("MatMul", queries, part("key", 1, 1, [0, 2, 3, 1])), axis=-1)
    attended = op("MatMul", shares, part("value", 2, 1, [0, 2, 1, 3]))
    by_token = op("Transpose", attended, perm=[0, 2, 1, 3])
    return op("Reshape", by_token, op.integers(0, 0, len(kernel)))


def _gelu(op: Nodes, x: str) -> str:
    bent = op("Erf", op("Div", x, op.constant(2**0.5)))
    return op("Mul", op("Mul", x, op("Add", bent, op.constant(1))), op.constant(0.5))


def block(op: Nodes, x: str, weights: Sequence[np.ndarray]) -> str:
    norm1, qkv, out, norm2, fc1, fc2 = zip(weights[::2], weights[1::2], strict=True)
    attended = _attention(op, op.norm(x, "norm1", *norm1, EPSILON), *qkv)
    x = op("Add", x, op.dense(attended, "out", *out))
    hidden = _gelu(op, op.dense(op.norm(x, "norm2", *norm2, EPSILON), "fc1", *fc1))
    return op("Add", x, op.dense(hidden, "fc2", *fc2))
