"""A Keras model's config and weights as an ONNX model, layer by layer.

Tracing the model takes TensorFlow, many times as long, and several times its weights' memory. That
is left for the networks that have a layer which is not known here.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import onnx
from onnx import TensorProto, helper

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.saved.files import CONFIG, WEIGHTS
from rsseg_tf.saved.onnx_form.layers import Call, Untranslatable, translated
from rsseg_tf.saved.onnx_form.nodes import IR_VERSION, OPSET, Nodes

OUTPUTS = ("logits", "rims")  # the second only of a model that has learnt objects
SIDES = ("batch", "height", "width")
Config = Mapping[str, Any]
Weights = Callable[[tuple[str, ...]], list[np.ndarray]]  # by a layer's name, after its models'


def _tensors(node: Any) -> Iterator[Config]:
    if isinstance(node, list):
        for child in node:
            yield from _tensors(child)
    elif isinstance(node, dict) and node.get("class_name") == "__keras_tensor__":
        yield node["config"]
    else:
        raise Untranslatable("an argument that is no tensor")


def _ends(listed: list[Any]) -> list[list[Any]]:
    return [listed] if isinstance(listed[0], str) else listed


def _add_model(
    graph: onnx.GraphProto, model: Config, x: str, within: tuple[str, ...], weights: Weights
) -> list[str]:
    """`within` are the names of the outermost model, and of those on the way to this one."""
    ((start, *_),) = _ends(model["input_layers"])
    outputs = {start: [x]}
    for layer in (own for own in model["layers"] if own["class_name"] != "InputLayer"):
        (node,), path = layer["inbound_nodes"], (*within, layer["name"])
        is_stock = layer["module"].split(".")[0] in ("keras", "rsseg_tf")
        if not is_stock or any(value not in (None, False) for value in node["kwargs"].values()):
            raise Untranslatable(layer["name"])
        tensors = list(_tensors(node["args"]))
        inputs = [outputs[name][index] for name, _, index in (t["keras_history"] for t in tensors)]
        if layer["class_name"] == "Functional":
            outputs[path[-1]] = _add_model(graph, layer["config"], inputs[0], path, weights)
            continue
        op, channels = Nodes(graph, "/".join(path)), tensors[0]["shape"][-1]
        call = Call(op, inputs, layer["config"], weights(path[1:]), channels)
        outputs[path[-1]] = translated(layer["class_name"], call)
        graph.node.extend(op.nodes)
    return [outputs[name][index] for name, _, index in _ends(model["output_layers"])]


def _translation(config: Config, weights: Weights) -> onnx.ModelProto:
    proto = onnx.ModelProto(ir_version=IR_VERSION, opset_import=[helper.make_opsetid("", OPSET)])
    graph, model = proto.graph, config["config"]
    graph.name, (*sides, channels) = model["name"], model["layers"][0]["config"]["batch_shape"]
    sides = [fixed or free for fixed, free in zip(sides, SIDES, strict=True)]
    graph.input.append(
        helper.make_tensor_value_info("image", TensorProto.FLOAT, [*sides, channels])
    )
    graph.node.append(
        helper.make_node("Transpose", ["image"], ["planes"], "planes", perm=[0, 3, 1, 2])
    )
    for name, own in zip(
        OUTPUTS, _add_model(graph, model, "planes", (graph.name,), weights), strict=False
    ):
        graph.node.append(helper.make_node("Transpose", [own], [name], name, perm=[0, 2, 3, 1]))
        graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4))
    return proto


def _or_untranslatable(config: Config, weights: Weights) -> onnx.ModelProto:
    """A config of another shape than expected, as of a shared layer, fails in many ways."""
    try:
        return _translation(config, weights)
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise Untranslatable(first_line(error)) from error


def _stored(group: h5py.Group, within: tuple[str, ...] = ()) -> Iterator[tuple[Any, h5py.Group]]:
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


def translate_file(path: Path) -> onnx.ModelProto:
    """Translate a .keras file, whose card has been read."""
    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read(CONFIG))
            # Read whole, which checks it, as seeking in a member of an archive reads it again.
            with h5py.File(io.BytesIO(archive.read(WEIGHTS))) as file:
                found = dict(_stored(file))
                return _or_untranslatable(config, lambda path: _values(found[path]))
    except (OSError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be loaded ({first_line(error)})") from None


def translate_model(model: Any) -> onnx.ModelProto:
    """Translate a Keras model from one picture to others."""

    def weights(path: tuple[str, ...]) -> list[np.ndarray]:
        layer = reduce(lambda outer, name: outer.get_layer(name), path, model)
        return [np.asarray(weight) for weight in layer.weights]

    return _or_untranslatable(json.loads(model.to_json()), weights)
