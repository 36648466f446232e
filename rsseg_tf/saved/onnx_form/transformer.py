"""A vision transformer as ONNX nodes: in float32, and with its matrix products in 8 bits."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import onnx
from onnx import helper, numpy_helper

from rsseg_tf.saved.onnx_form.nodes import END, Nodes

EPSILON, HEAD_WIDTH = 1e-6, 64  # as in the Keras layers
_FUSED = {"domain": "com.microsoft"}
# Without VNNI, a processor adds two products of a weight and a byte in 16 bits, which must hold.
_LARGEST_WEIGHT = 63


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


def _path(node: onnx.NodeProto) -> str:
    return str(node.name.rpartition("/")[0])


def _block_in_8_bits(op: Nodes, x: str, weights: Mapping[str, np.ndarray]) -> str:
    """The range of the tokens is taken from each window, as a few channels are far the largest."""

    def dense(x: str, *names: str) -> str:
        kernel, bias = (
            np.concatenate([weights[f"{name}/{part}"] for name in names], -1)
            for part in ("kernel", "bias")
        )
        scales = np.abs(kernel).max(0) / _LARGEST_WEIGHT + np.float32(1e-12)
        whole = op.constant(np.rint(kernel / scales), np.int8)
        return op(
            "DynamicQuantizeMatMul", x, whole, op.constant(scales), "", op.constant(bias), **_FUSED
        )

    def norm(x: str, name: str) -> str:
        return op.norm(x, name, weights[f"{name}/gamma"], weights[f"{name}/beta"], EPSILON)

    parts = op.split(dense(norm(x, "norm1"), "query", "key", "value"), 3, axis=-1)
    heads = len(weights["out/bias"]) // HEAD_WIDTH
    attended = op("MultiHeadAttention", *parts, num_heads=heads, scale=1.0, **_FUSED)
    x = op("Add", x, dense(attended, "out"))
    return op("Add", x, dense(op("FastGelu", dense(norm(x, "norm2"), "fc1"), **_FUSED), "fc2"))


def quantize_blocks(model: onnx.ModelProto) -> None:
    """Give each float32 block fused attention and 8-bit products. Only ONNX Runtime runs those."""
    graph, nodes = model.graph, list[onnx.NodeProto]()
    stored = {value.name: value for value in graph.initializer}
    for path, group in groupby(list(graph.node), _path):
        own = list(group)
        if f"{path}/query/kernel" in stored and own[0].op_type == "LayerNormalization":
            weights = {
                name.removeprefix(f"{path}/"): numpy_helper.to_array(value)
                for name, value in stored.items()
                if name.startswith(f"{path}/")
            }
            _block_in_8_bits(op := Nodes(graph, f"{path}/int8"), own[0].input[0], weights)
            op.nodes[-1].output[0], own = own[-1].output[0], op.nodes
        nodes += own
    del graph.node[:]
    graph.node.extend(nodes)
    used = {name for node in nodes for name in node.input}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]
    if _FUSED["domain"] not in (own.domain for own in model.opset_import):
        model.opset_import.append(helper.make_opsetid(_FUSED["domain"], 1))
