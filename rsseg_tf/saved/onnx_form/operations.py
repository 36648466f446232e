"""A Keras model of plain tensor operations as ONNX, with any inputs and outputs, axis for axis.

It is for ONNX Runtime only, whose fused attention it uses.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper

from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.nodes import END, IR_VERSION, OPSET, Nodes

RUNTIME_DOMAIN = "com.microsoft"


class Operation(NamedTuple):
    op: Nodes
    inputs: list[str]
    shapes: list[list[int | None]]  # of those inputs that are not constants
    config: Mapping[str, Any]
    arguments: list[Any]  # as Keras stores them
    weights: list[np.ndarray]

    @property
    def x(self) -> str:
        return self.inputs[0]


def _dense(call: Operation) -> str:
    op, (kernel, *bias) = call.op, call.weights
    product = op("MatMul", call.x, op.constant(kernel, name="kernel"))
    return op("Add", product, op.constant(bias[0], name="bias")) if bias else product


def _on_planes(call: Operation, kind: str, *inputs: str, **attributes: Any) -> str:
    op = call.op
    return op.channels_last(op(kind, op.channels_first(call.x), *inputs, **attributes))


def _convolution(call: Operation) -> str:
    weights = map(call.op.constant, (call.weights[0].transpose(3, 2, 0, 1), call.weights[1]))
    return _on_planes(call, "Conv", *weights, strides=call.config["strides"])


def _max_pool(call: Operation) -> str:
    """As the larger of each pair of rows, and then of columns, which needs no other layout."""
    op, x, (_, rows, columns, width) = call.op, call.x, call.shapes[0]
    assert rows and columns and width
    for rest in (columns * width, width):
        x = op("Max", *op.split(op("Reshape", x, op.integers(-1, 2, rest)), 2, axis=1))
    return op("Reshape", x, op.integers(-1, rows // 2, columns // 2, width))


def _attention(call: Operation) -> str:
    op, heads, width = call.op, call.config["heads"], call.shapes[0][-1]
    assert width
    if len({shape[0] for shape in call.shapes}) == 1:
        return op("MultiHeadAttention", *call.inputs, num_heads=heads, domain=RUNTIME_DOMAIN)
    # The fused one does not broadcast.
    split, orders = op.integers(0, 0, heads, -1), ([0, 2, 1, 3], [0, 2, 3, 1], [0, 2, 1, 3])
    scaled = op("Mul", call.x, op.constant((width // heads) ** -0.5))
    queries, keys, values = (
        op("Transpose", op("Reshape", x, split), perm=order)
        for x, order in zip((scaled, *call.inputs[1:]), orders, strict=True)
    )
    attended = op("MatMul", op("Softmax", op("MatMul", queries, keys), axis=-1), values)
    return op("Reshape", op("Transpose", attended, perm=orders[0]), op.integers(0, 0, width))


def _slice(call: Operation) -> str:
    parts = [own["config"] for own in call.arguments[1]]
    starts, stops = zip(*((own["start"] or 0, own["stop"] or END) for own in parts), strict=True)
    return call.op("Slice", call.x, call.op.integers(*starts), call.op.integers(*stops))


def _plain(kind: str, **attributes: Any) -> Callable[[Operation], str]:
    return lambda call: call.op(kind, *call.inputs, **attributes)


_OPERATIONS: dict[str, Callable[[Operation], str]] = {
    **{kind: _plain(kind) for kind in ("Add", "Sin", "Cos", "Relu", "Sigmoid")},
    "Subtract": _plain("Sub"),
    "Multiply": _plain("Mul"),
    "Matmul": _plain("MatMul"),
    "Gelu": _plain("Gelu", domain=RUNTIME_DOMAIN),
    "Attention": _attention,
    "Dense": _dense,
    "Conv2D": _convolution,
    "MaxPooling2D": _max_pool,
    "GetItem": _slice,
    "Table": lambda call: call.op.constant(call.weights[0]),
    "Embedding": lambda call: call.op("Gather", call.op.constant(call.weights[0]), call.x),
    "LayerNormalization": lambda call: call.op.norm(
        call.x, "norm", call.weights[0], call.weights[1], call.config["epsilon"]
    ),
    "UpSampling2D": lambda call: _on_planes(
        call, "Resize", "", call.op.constant([1, 1, *call.config["size"]]), mode="nearest"
    ),
    "Concatenate": lambda call: call.op("Concat", *call.inputs, axis=call.config["axis"]),
    "Reshape": lambda call: call.op("Reshape", call.x, call.op.integers(*call.config["newshape"])),
    "Transpose": lambda call: call.op("Transpose", call.x, perm=call.config["axes"]),
    "Pad": lambda call: call.op(
        "Pad", call.x, call.op.integers(*np.transpose(call.config["pad_width"]).flat)
    ),
}


def translate_operations(model: Any) -> onnx.ModelProto:
    """The inputs keep their names. Options that SAM leaves at their defaults are not read."""
    versions = [helper.make_opsetid("", OPSET), helper.make_opsetid(RUNTIME_DOMAIN, 1)]
    proto = onnx.ModelProto(ir_version=IR_VERSION, opset_import=versions)
    graph, config = proto.graph, json.loads(model.to_json())["config"]
    graph.name, results = model.name, {x.name: x.name for x in model.inputs}
    for x in model.inputs:
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(x.dtype))
        graph.input.append(helper.make_tensor_value_info(x.name, kind, x.shape))
    weights = {layer.name: layer.get_weights() for layer in model.layers}
    for layer in (own for own in config["layers"] if own["class_name"] != "InputLayer"):
        if (translate := _OPERATIONS.get(layer["class_name"])) is None:
            raise Untranslatable(layer["class_name"])
        op, arguments = Nodes(graph, name := layer["name"]), layer["inbound_nodes"][0]["args"]
        inputs, shapes = [], []
        for own in arguments[0] if isinstance(arguments[0], list) else arguments:
            if isinstance(own, float):
                inputs.append(op.constant(own))
            elif isinstance(own, dict):
                inputs.append(results[own["config"]["keras_history"][0]])
                shapes.append(own["config"]["shape"])
        call = Operation(op, inputs, shapes, layer["config"], arguments, weights.get(name, []))
        results[name] = translate(call)
        graph.node.extend(op.nodes)
    for name, *_ in config["output_layers"]:
        graph.output.append(helper.make_tensor_value_info(results[name], TensorProto.FLOAT, None))
    return proto
