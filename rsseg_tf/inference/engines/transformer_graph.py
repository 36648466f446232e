"""A transformer's blocks as ONNX nodes.

They are written here and not by the converter, which takes half a minute over their weights, and
spells their layer norms in a way that ONNX Runtime does not recognise.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

MARKER = "Asinh"  # what a `TransformerBlock` is traced as


class _Block:
    """Adds nodes and weights to a graph, under a block's path."""

    def __init__(self, graph: onnx.GraphProto, path: str) -> None:
        self._graph, self._path = graph, path
        self.nodes: list[onnx.NodeProto] = []

    def constant(self, name: str, value: Any, dtype: type = np.float32) -> str:
        name = f"{self._path}/{name}"
        self._graph.initializer.append(numpy_helper.from_array(np.asarray(value, dtype), name))
        return name

    def __call__(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._path}/{kind}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def dense(self, x: str, name: str, kernel: np.ndarray, bias: np.ndarray) -> str:
        product = self("MatMul", x, self.constant(f"{name}/kernel", kernel))
        return self("Add", product, self.constant(f"{name}/bias", bias))

    def norm(self, x: str, name: str, gamma: np.ndarray, beta: np.ndarray, epsilon: float) -> str:
        scale, shift = self.constant(f"{name}/gamma", gamma), self.constant(f"{name}/beta", beta)
        return self("LayerNormalization", x, scale, shift, epsilon=epsilon)


def _attention(op: _Block, x: str, kernel: np.ndarray, bias: np.ndarray, head_width: int) -> str:
    heads = op.constant("heads", [0, 0, -1, head_width], np.int64)

    def part(name: str, index: int, gain: float, order: list[int]) -> str:
        values = (np.split(own, 3, -1)[index] * gain for own in (kernel, bias))
        return op("Transpose", op("Reshape", op.dense(x, name, *values), heads), perm=order)

    queries = part("query", 0, head_width**-0.5, [0, 2, 1, 3])
    shares = op("Softmax", op("MatMul", queries, part("key", 1, 1, [0, 2, 3, 1])), axis=-1)
    attended = op("MatMul", shares, part("value", 2, 1, [0, 2, 1, 3]))
    rows = op.constant("rows", [0, 0, len(kernel)], np.int64)
    return op("Reshape", op("Transpose", attended, perm=[0, 2, 1, 3]), rows)


def _gelu(op: _Block, x: str) -> str:
    bent = op("Erf", op("Div", x, op.constant("root", 2**0.5)))
    return op("Mul", op("Mul", x, op("Add", bent, op.constant("one", 1))), op.constant("half", 0.5))


def write_blocks(
    graph: onnx.GraphProto, blocks: Mapping[str, Sequence[Any]], head_width: int, epsilon: float
) -> None:
    """Replace each marker by its block. `blocks` has the weights of each, by its path."""
    nodes = []
    for node in graph.node:
        if node.op_type != MARKER:
            nodes.append(node)
            continue
        path, x = node.name.rpartition("/")[0], node.input[0]
        op, values = _Block(graph, path), [np.asarray(weight) for weight in blocks[path]]
        norm1, qkv, out, norm2, fc1, fc2 = zip(values[::2], values[1::2], strict=True)
        attended = _attention(op, op.norm(x, "norm1", *norm1, epsilon), *qkv, head_width)
        x = op("Add", x, op.dense(attended, "out", *out))
        hidden = _gelu(op, op.dense(op.norm(x, "norm2", *norm2, epsilon), "fc1", *fc1))
        op("Add", x, op.dense(hidden, "fc2", *fc2))
        op.nodes[-1].output[0] = node.output[0]
        nodes += op.nodes
    del graph.node[:]
    graph.node.extend(nodes)
