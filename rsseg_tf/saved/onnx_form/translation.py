"""A Keras model's config and weights as an ONNX model, layer by layer.

Tracing the model takes TensorFlow, many times as long, and several times its weights' memory. That
is left for the nested networks that have a layer which is not known here.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import h5py
import numpy as np
import onnx
from onnx import TensorProto, compose, helper

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.saved.files import CONFIG, WEIGHTS
from rsseg_tf.saved.onnx_form.layers import LayerCall, Untranslatable, add_layer
from rsseg_tf.saved.onnx_form.nodes import IR_VERSION, OPSET, Nodes
from rsseg_tf.support.remote.remote_file import InputPath

SIDES = ("batch", "height", "width")
Config = Mapping[str, Any]
LayerPath = tuple[str, ...]  # a layer's name, after those of the models that it lies in


class _Source(NamedTuple):
    """Both take a path without the outermost model's name."""

    weights: Callable[[LayerPath], list[np.ndarray]]
    traced: Callable[[LayerPath], onnx.GraphProto] | None = None


def _tensors(arguments: list[Any]) -> dict[str | int, Config]:
    """Return a call's tensors by their keys, or else by their positions."""
    if isinstance(first := arguments[0], list | dict) and "class_name" not in first:
        (arguments,) = arguments
    given = dict(arguments.items() if isinstance(arguments, dict) else enumerate(arguments))
    if any(value["class_name"] != "__keras_tensor__" for value in given.values()):
        raise Untranslatable("an argument that is no tensor")
    return {key: value["config"] for key, value in given.items()}


def _ends(listed: list[Any] | dict[str, Any]) -> list[list[Any]]:
    if isinstance(listed, dict):
        return [listed[key] for key in sorted(listed)]
    return [listed] if isinstance(listed[0], str) else listed


def _add_layers(
    graph: onnx.GraphProto, model: Config, x: str, within: LayerPath, source: _Source
) -> list[str]:
    ((start, *_),) = _ends(model["input_layers"])
    outputs = {start: [x]}
    for layer in (own for own in model["layers"] if own["class_name"] != "InputLayer"):
        (node,), path = layer["inbound_nodes"], (*within, layer["name"])
        is_stock = layer["module"].split(".")[0] in ("keras", "rsseg_tf")
        if not is_stock or any(value not in (None, False) for value in node["kwargs"].values()):
            raise Untranslatable(layer["name"])
        tensors = _tensors(node["args"])
        histories = (tensor["keras_history"] for tensor in tensors.values())
        inputs = [outputs[name][index] for name, _, index in histories]
        if layer["class_name"] == "Functional":
            outputs[path[-1]] = _add_model(graph, layer["config"], inputs[0], path, source)
            continue
        op, widths = Nodes(graph, "/".join(path)), {k: t["shape"][-1] for k, t in tensors.items()}
        # The one operation that is known here. Not being a layer, it has no entry for weights.
        weights = [] if layer["class_name"] == "Pad" else source.weights(path[1:])
        call = LayerCall(op, inputs, widths, layer["config"], weights)
        outputs[path[-1]] = add_layer(layer["class_name"], call)
        graph.node.extend(op.nodes)
    return [outputs[name][index] for name, _, index in _ends(model["output_layers"])]


def _add_model(
    graph: onnx.GraphProto, model: Config, x: str, path: LayerPath, source: _Source
) -> list[str]:
    nodes, constants = len(graph.node), len(graph.initializer)
    try:
        return _add_layers(graph, model, x, path, source)
    # A config of another shape than expected, as of a shared layer, fails in many ways.
    except (Untranslatable, LookupError, ValueError, TypeError, AttributeError) as error:
        if source.traced is None:
            raise Untranslatable(first_line(error)) from error
    del graph.node[nodes:], graph.initializer[constants:]
    op = Nodes(graph, name := "/".join(path))
    traced = compose.add_prefix_graph(source.traced(path[1:]), f"{name}/traced/", inplace=True)
    op.channels_last(x)
    op.nodes[0].output[0] = traced.input[0].name
    op.nodes += traced.node
    outputs = [op.channels_first(value.name) for value in traced.output]
    graph.node.extend(op.nodes)
    graph.initializer.extend(traced.initializer)
    return outputs


def _translate(config: Config, source: _Source) -> onnx.ModelProto:
    proto = onnx.ModelProto(ir_version=IR_VERSION, opset_import=[helper.make_opsetid("", OPSET)])
    graph, model = proto.graph, config["config"]
    graph.name, (*sides, channels) = model["name"], model["layers"][0]["config"]["batch_shape"]
    shape = [*(fixed or free for fixed, free in zip(sides, SIDES, strict=True)), channels]
    graph.input.append(helper.make_tensor_value_info("image", TensorProto.FLOAT, shape))
    graph.node.append(
        helper.make_node("Transpose", ["image"], ["planes"], "planes", perm=[0, 3, 1, 2])
    )
    outputs = _add_model(graph, model, "planes", (graph.name,), source)
    makers = [name for name, *_ in _ends(model["output_layers"])]
    names = ["logits", *("heat" if name == "heat" else "rims" for name in makers[1:])]
    for name, own in zip(names, outputs, strict=True):
        graph.node.append(helper.make_node("Transpose", [own], [name], name, perm=[0, 2, 3, 1]))
        graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4))
    return proto


def _stored(group: h5py.Group, within: LayerPath = ()) -> Iterator[tuple[Any, h5py.Group]]:
    for layer in group.get("layers", {}).values():
        path = (*within, layer["vars"].attrs.get("name"))
        yield path, layer["vars"]
        yield from _stored(layer, path)


def _values(weights: h5py.Group) -> list[np.ndarray]:
    """Values that lie elsewhere than plainly in the file are left for Keras to judge."""
    arrays = [weights[str(number)] for number in range(len(weights))]
    if any(
        own.external or own.is_virtual or own.id.get_storage_size() < own.nbytes for own in arrays
    ):
        raise Untranslatable(weights.name)
    return [own[()] for own in arrays]


def translate_file(path: InputPath) -> onnx.ModelProto:
    """Translate a .keras file, whose metadata has been read."""
    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read(CONFIG))
            # Read whole, which checks it, as seeking in a member of an archive reads it again.
            with h5py.File(io.BytesIO(archive.read(WEIGHTS))) as file:
                found = dict(_stored(file))
                return _translate(config, _Source(lambda path: _values(found[path])))
    except (OSError, LookupError, ValueError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be loaded ({first_line(error)})") from None


def translate_model(
    model: Any, trace: Callable[[Any], onnx.GraphProto] | None = None
) -> onnx.ModelProto:
    """Translate a Keras model. `trace` gets the innermost network around an unknown layer."""

    def layer(path: LayerPath) -> Any:
        return reduce(lambda outer, name: outer.get_layer(name), path, model)

    source = _Source(
        lambda path: [np.asarray(weight) for weight in layer(path).weights],
        (lambda path: trace(layer(path))) if trace else None,
    )
    return _translate(json.loads(model.to_json()), source)
