"""Adding nodes and weights to an ONNX graph."""

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, IR_VERSION = 17, 8
END = 1 << 40  # of a slice that goes to the end of its axis


class Nodes:
    """Those of one layer, which are named after its path. A call adds one and names its result."""

    def __init__(self, graph: onnx.GraphProto, path: str) -> None:
        self._graph, self._path, self._constants = graph, path, 0
        self.nodes: list[onnx.NodeProto] = []

    def constant(self, value: Any, dtype: type = np.float32, name: str | None = None) -> str:
        self._constants += 1
        name = f"{self._path}/{name or f'constant_{self._constants}'}"
        self._graph.initializer.append(numpy_helper.from_array(np.asarray(value, dtype), name))
        return name

    def integers(self, *values: int) -> str:
        return self.constant(values, np.int64)

    def __call__(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._path}/{kind}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def split(self, x: str, count: int, axis: int) -> list[str]:
        first = self("Split", x, axis=axis)
        self.nodes[-1].output.extend(f"{first}:{number}" for number in range(1, count))
        return list(self.nodes[-1].output)

    def channels_first(self, x: str) -> str:
        return self("Transpose", x, perm=[0, 3, 1, 2])

    def channels_last(self, x: str) -> str:
        return self("Transpose", x, perm=[0, 2, 3, 1])

    def dense(self, x: str, name: str, kernel: np.ndarray, bias: np.ndarray) -> str:
        product = self("MatMul", x, self.constant(kernel, name=f"{name}/kernel"))
        return self("Add", product, self.constant(bias, name=f"{name}/bias"))

    def norm(self, x: str, name: str, gamma: np.ndarray, beta: np.ndarray, epsilon: float) -> str:
        scale = self.constant(gamma, name=f"{name}/gamma")
        shift = self.constant(beta, name=f"{name}/beta")
        return self("LayerNormalization", x, scale, shift, epsilon=epsilon)
