"""A transformer's matrix products in 8 bits.

A window's tokens share one range, which a few channels of DINOv2 would fill alone. So each channel
is first scaled down, and its weights up, as in SmoothQuant (Xiao et al., 2023). Those channels are
the same for any image, which lets a synthetic one find them.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from rsseg_tf.saved.onnx_form.nodes import IR_VERSION, OPSET, Nodes
from rsseg_tf.saved.onnx_form.session import onnx_function, onnx_session
from rsseg_tf.saved.onnx_form.transformer import EPSILON, HEAD_WIDTH
from rsseg_tf.support.parallel import usable_cores

_FUSED = {"domain": "com.microsoft"}
# The matrix products of a block, by the input that they share.
_PRODUCTS = (("query", "key", "value"), ("out",), ("fc1",), ("fc2",))
PROBE = 224  # pixels of the synthetic image's side
Weights = dict[str, np.ndarray]


def quantize_blocks(model: onnx.ModelProto) -> None:
    """Give each float32 block fused attention and 8-bit products. Only ONNX Runtime runs those."""
    graph, nodes, embedded = model.graph, list[onnx.NodeProto](), ""
    stored, probed = {value.name: value for value in graph.initializer}, dict[str, np.ndarray]()
    for path, group in groupby(list(graph.node), lambda node: node.name.rpartition("/")[0]):
        own = list(group)
        if path.endswith("dino_patches"):
            image = next(node.input[0] for node in own if node.op_type == "Conv")
            embedding = [node for node in own if node.output[0] != image]
            embedded = own[-1].output[0]
            probed[embedded] = _run(embedding, stored, image, _probe(), [])
        elif f"{path}/query/kernel" in stored and own[0].op_type == "LayerNormalization":
            weights = {
                name.removeprefix(f"{path}/"): numpy_helper.to_array(value)
                for name, value in stored.items()
                if name.startswith(f"{path}/")
            }
            read = {node.input[1]: node.input[0] for node in own if node.op_type == "MatMul"}
            inputs = [read[f"{path}/{names[0]}/kernel"] for names in _PRODUCTS]
            tokens = probed.pop(start := own[0].input[0])
            widths = np.cumsum([len(weights[f"{names[0]}/kernel"]) for names in _PRODUCTS])
            *seen, probed[own[-1].output[0]] = np.split(
                _run(own, stored, start, tokens, inputs), widths, -1
            )
            op = Nodes(graph, f"{path}/int8")
            _block(op, start, weights, [x[0] for x in seen], start == embedded)
            op.nodes[-1].output[0], own = own[-1].output[0], op.nodes
        nodes += own
    _replace_nodes(model, nodes)


def quantize_dense(model: onnx.ModelProto, least_width: int) -> None:
    """Give 8-bit products to the dense layers of `translate_operations` that are wide enough.

    The model takes one standardised image.
    """
    graph, nodes = model.graph, list[onnx.NodeProto]()
    stored = {value.name: value for value in graph.initializer}
    layers = {
        path: list(group)
        for path, group in groupby(graph.node, lambda node: node.name.rpartition("/")[0])
    }
    readers = dict[str, list[str]]()
    for path, own in layers.items():
        if f"{path}/kernel" in stored and stored[f"{path}/kernel"].dims[0] >= least_width:
            readers.setdefault(own[0].input[0], []).append(path)
    for x, seen in zip(readers, _largest_values(model, list(readers)), strict=True):
        kernels = [numpy_helper.to_array(stored[f"{path}/kernel"]) for path in readers[x]]
        divisors = _smoothing(seen, np.concatenate(kernels, 1))
        op = Nodes(graph, f"{readers[x][0]}/int8")
        smooth = op("Mul", x, op.constant(1 / divisors))
        for path, kernel in zip(readers[x], kernels, strict=True):
            whole, scales = _whole_numbers(kernel * divisors[:, None])
            bias = ["", f"{path}/bias"] if f"{path}/bias" in stored else []
            parts = op.constant(whole, np.int8), op.constant(scales), *bias
            op("DynamicQuantizeMatMul", smooth, *parts, **_FUSED)
            op.nodes[-1].output[0], layers[path] = layers[path][-1].output[0], []
        layers[readers[x][0]] = op.nodes
    for node in (node for own in layers.values() for node in own):
        if node.op_type == "Gelu":
            node.op_type = "FastGelu"
        nodes.append(node)
    _replace_nodes(model, nodes)


def _largest_values(model: onnx.ModelProto, names: Sequence[str]) -> list[np.ndarray]:
    """Return, as (1, channels), the magnitudes that the synthetic image gives some tensors."""
    graph = model.graph
    nodes, outputs = len(graph.node), len(graph.output)
    op = Nodes(graph, "probe")
    largest = [op("ReduceMax", op("Abs", name), axes=[1, 2], keepdims=0) for name in names]
    graph.node.extend(op.nodes)
    graph.output.extend(helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in largest)
    image = _probe(graph.input[0].type.tensor_type.shape.dim[1].dim_value).transpose(0, 2, 3, 1)
    found = onnx_function(model.SerializeToString(), usable_cores())(image.copy())
    del graph.node[nodes:], graph.output[outputs:]
    return found[outputs:]


def _replace_nodes(model: onnx.ModelProto, nodes: list[onnx.NodeProto]) -> None:
    graph = model.graph
    del graph.node[:]
    graph.node.extend(nodes)
    used = {name for node in nodes for name in node.input}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]
    if _FUSED["domain"] not in (own.domain for own in model.opset_import):
        model.opset_import.append(helper.make_opsetid(_FUSED["domain"], 1))


def _probe(side: int = PROBE) -> np.ndarray:
    """Return standardised colours with the 1/f spectrum of a natural scene, as (1, 3, H, W)."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 1 / side
    white = np.random.default_rng(0).normal(size=(4, side, side))
    noise = np.fft.ifft2(np.fft.fft2(white) / frequency).real
    noise /= noise.std((1, 2), keepdims=True)
    return (0.9 * noise[:1] + 0.25 * noise[1:])[None].astype(np.float32)


def _run(
    nodes: Sequence[onnx.NodeProto],
    stored: Mapping[str, TensorProto],
    start: str,
    value: np.ndarray,
    inner: Sequence[str],
) -> np.ndarray:
    """Return the `inner` tensors of one layer and then its output, side by side."""
    given = helper.make_tensor_value_info(start, TensorProto.FLOAT, value.shape)
    outputs = (*inner, nodes[-1].output[0])
    wanted = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
    constants = [stored[name] for name in {n for node in nodes for n in node.input} & stored.keys()]
    graph = helper.make_graph(nodes, "layer", [given], wanted, constants)
    versions = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, ir_version=IR_VERSION, opset_imports=versions)
    return onnx_session(model.SerializeToString(), 1, None)(value)


def _smoothing(seen: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return what to divide each channel of the (tokens, channels) input by."""
    largest, rows = np.abs(seen).max(0), np.sqrt(np.square(kernel).mean(1))
    ratios = np.maximum(largest, np.median(largest)) / np.maximum(rows, np.median(rows) / 10 + 1e-9)
    return np.sqrt(ratios + 1e-9, dtype=np.float32)


def _whole_numbers(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a kernel's bytes, and the scale of each column.

    Without VNNI, a processor adds the products of two neighbouring weights in 16 bits. They hold
    a sum of 128 times 255, which leaves 1 for the rounding of both.
    """
    largest = np.maximum(np.abs(kernel).max(0), np.abs(kernel[1:] + kernel[:-1]).max(0))
    scales = largest / 127 + np.float32(1e-12)
    return np.rint(kernel / scales), scales


def _block(op: Nodes, x: str, weights: Weights, seen: list[np.ndarray], is_first: bool) -> str:
    """The first block's `fc1` stays in float32: its input has by far the largest outliers."""
    kernels, biases = (
        [np.concatenate([weights[f"{name}/{part}"] for name in names], -1) for names in _PRODUCTS]
        for part in ("kernel", "bias")
    )
    divisors = [_smoothing(*pair) for pair in zip(seen, kernels, strict=True)]
    # All but the last are free, as part of a normalisation or of the values.
    values = np.concatenate([np.ones(2 * len(divisors[1]), np.float32), divisors[1]])
    kernels[0], biases[0] = kernels[0] / values, biases[0] / values
    kernels = [kernel * own[:, None] for kernel, own in zip(kernels, divisors, strict=True)]

    def dense(x: str, index: int) -> str:
        whole, scales = _whole_numbers(kernels[index])
        parts = op.constant(whole, np.int8), op.constant(scales), "", op.constant(biases[index])
        return op("DynamicQuantizeMatMul", x, *parts, **_FUSED)

    def norm(x: str, name: str, index: int) -> str:
        gamma, beta = weights[f"{name}/gamma"], weights[f"{name}/beta"]
        return op.norm(x, name, gamma / divisors[index], beta / divisors[index], EPSILON)

    parts = op.split(dense(norm(x, "norm1", 0), 0), 3, axis=-1)
    heads = len(biases[1]) // HEAD_WIDTH
    attended = op("MultiHeadAttention", *parts, num_heads=heads, scale=1.0, **_FUSED)
    x = op("Add", x, dense(attended, 1))
    normed = norm(x, "norm2", 2)
    hidden = op.dense(normed, "fc1", kernels[2], biases[2]) if is_first else dense(normed, 2)
    hidden = op("Mul", op("FastGelu", hidden, **_FUSED), op.constant(1 / divisors[3]))
    return op("Add", x, dense(hidden, 3))
