"""Adding nodes and weights to an ONNX graph."""

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, IR_VERSION = 17, 8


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

    def whole(self, *values: int) -> str:
        return self.constant(values, np.int64)

    def __call__(self, kind: str, *inputs: str, **attributes: Any) -> str:
        return self.several(1, kind, *inputs, **attributes)[0]

    def several(self, count: int, kind: str, *inputs: str, **attributes: Any) -> list[str]:
        name = f"{self._path}/{kind}_{len(self.nodes)}"
        outputs = [name, *(f"{name}:{number}" for number in range(1, count))]
        self.nodes.append(helper.make_node(kind, inputs, outputs, name, **attributes))
        return outputs

    def dense(self, x: str, name: str, kernel: np.ndarray, bias: np.ndarray) -> str:
        product = self("MatMul", x, self.constant(kernel, name=f"{name}/kernel"))
        return self("Add", product, self.constant(bias, name=f"{name}/bias"))

    def norm(self, x: str, name: str, gamma: np.ndarray, beta: np.ndarray, epsilon: float) -> str:
        scale, shift = (
            self.constant(gamma, name=f"{name}/gamma"),
            self.constant(beta, name=f"{name}/beta"),
        )
        return self("LayerNormalization", x, scale, shift, epsilon=epsilon)
