"""Keras layers as ONNX nodes. Images go between them as (N, C, H, W)."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from onnx import TensorProto

from rsseg_tf.raster.classes import NEVER
from rsseg_tf.saved.onnx_form import transformer
from rsseg_tf.saved.onnx_form.kernel_head import kernel_head
from rsseg_tf.saved.onnx_form.nodes import Nodes


class Untranslatable(Exception):
    """A layer or an option that is not known here."""


class LayerCall(NamedTuple):
    """One layer with its inputs."""

    op: Nodes
    inputs: list[str]
    widths: dict[str | int, int]  # the channels of each input, by its key or else its position
    config: Mapping[str, Any]
    weights: list[np.ndarray]

    @property
    def x(self) -> str:
        return self.inputs[0]

    def require(self, **allowed: tuple[Any, ...]) -> None:
        """Options that the config has must have one of the given values."""
        for key, values in allowed.items():
            if key in self.config and self.config[key] not in values:
                raise Untranslatable(f"{key}={self.config[key]}")


def _clipped(op: Nodes, x: str, most: float | None) -> str:
    return op("Relu", x) if most is None else op("Clip", x, op.constant(0), op.constant(most))


def _activated(layer: LayerCall, x: str) -> str:
    layer.require(activation=("linear", "relu", "relu6", "sigmoid"))
    if (name := layer.config["activation"]) in ("relu", "relu6"):
        return _clipped(layer.op, x, 6 if name == "relu6" else None)
    return layer.op("Sigmoid", x) if name == "sigmoid" else x


def _relu(layer: LayerCall) -> str:
    layer.require(negative_slope=(0,), threshold=(0,))
    return _clipped(layer.op, layer.x, layer.config["max_value"])


def _window(layer: LayerCall, size: list[int]) -> dict[str, Any]:
    """Return the attributes that place a kernel as Keras does."""
    layer.require(padding=("same", "valid"))
    strides, rates = layer.config["strides"], layer.config.get("dilation_rate", (1, 1))
    place = {"kernel_shape": size, "strides": list(strides)}
    place |= {"dilations": list(rates)} if "dilation_rate" in layer.config else {}
    reach = [(side - 1) * rate for side, rate in zip(size, rates, strict=True)]
    if layer.config["padding"] == "valid" or not any(reach):
        return place
    if set(strides) == {1}:
        return place | {
            "pads": [*(side // 2 for side in reach), *(-(-side // 2) for side in reach)]
        }
    layer.require(dilation_rate=([1, 1],))
    return place | {"auto_pad": "SAME_UPPER"}


def _convolved(layer: LayerCall, kernel: np.ndarray, groups: int) -> str:
    """`kernel` is (rows, columns, the inputs of a group, outputs)."""
    bias = layer.weights[1:2] if layer.config["use_bias"] else []
    weights = map(layer.op.constant, (kernel.transpose(3, 2, 0, 1), *bias))
    place = _window(layer, list(kernel.shape[:2]))
    return _activated(layer, layer.op("Conv", layer.x, *weights, group=groups, **place))


def _convolution(layer: LayerCall) -> str:
    layer.require(lora_rank=(None, 0), quantization_config=(None,))
    kernel, groups = layer.weights[0], layer.config["groups"]
    rows, columns, depth, filters = kernel.shape
    # ONNX Runtime's fast layout takes groups of 16 channels; pairing them may get there.
    if groups % 2 == 0 and {depth % 16, filters // groups % 16} in ({8}, {0, 8}):
        owner = np.tile(np.eye(2, dtype="f4").repeat(filters // groups, axis=1), groups // 2)
        kernel = (kernel[:, :, None] * owner[:, None]).reshape(rows, columns, 2 * depth, filters)
        groups //= 2
    return _convolved(layer, kernel, groups)


def _with_gain(layer: LayerCall) -> str:
    kernel, *bias, gain = layer.weights
    return _convolution(layer._replace(weights=[kernel * gain, *bias]))


def _depthwise(layer: LayerCall) -> str:
    rows, columns, channels, _ = (kernel := layer.weights[0]).shape
    return _convolved(layer, kernel.reshape(rows, columns, 1, -1), channels)


def _transposed_convolution(layer: LayerCall) -> str:
    layer.require(padding=("same", "valid"), output_padding=(None,), dilation_rate=([1, 1],))
    (kernel, *bias), strides = layer.weights, layer.config["strides"]
    overhang = np.subtract(kernel.shape[:2], strides)
    crop = overhang.clip(0) if layer.config["padding"] == "same" else np.zeros(2, int)
    place = {"pads": [*crop // 2, *crop - crop // 2], "output_padding": [*(-overhang).clip(0)]}
    weights = map(layer.op.constant, (kernel.transpose(3, 2, 0, 1), *bias))
    return _activated(layer, layer.op("ConvTranspose", layer.x, *weights, strides=strides, **place))


def _prelu(layer: LayerCall) -> str:
    layer.require(shared_axes=([1, 2],))
    return layer.op("PRelu", layer.x, layer.op.constant(layer.weights[0].reshape(-1, 1, 1)))


def _batch_norm(layer: LayerCall) -> str:
    layer.require(axis=(-1, 3), center=(True,), scale=(True,), renorm=(False,))
    moments = map(layer.op.constant, layer.weights)
    return layer.op("BatchNormalization", layer.x, *moments, epsilon=layer.config["epsilon"])


def _picked(layer: LayerCall, picks: Sequence[int]) -> str:
    is_all = list(picks) == list(range(layer.widths[0]))
    return layer.x if is_all else layer.op("Gather", layer.x, layer.op.integers(*picks), axis=1)


def _channels(layer: LayerCall) -> str:
    op, picks = layer.op, layer.config["picks"]
    x = _picked(layer, picks)
    if bounds := layer.config.get("bounds"):
        low, high = map(op.constant, np.transpose(bounds)[..., None, None])
        x = op("Min", op("Max", x, low), high)
    # With a variance of 1 less the epsilon, only the mean and the scale act.
    scale, unit = [1 / value for value in layer.config["std"]], [1 - 2**-10] * len(picks)
    moments = map(op.constant, (scale, [0] * len(picks), layer.config["mean"], unit))
    return op("BatchNormalization", x, *moments, epsilon=2**-10)


def _pool(kind: str) -> Callable[[LayerCall], str]:
    return lambda layer: layer.op(kind, layer.x, **_window(layer, list(layer.config["pool_size"])))


def _global_pool(layer: LayerCall) -> str:
    layer.require(keepdims=(True,))
    return layer.op("GlobalAveragePool", layer.x)


def _zero_padding(layer: LayerCall) -> str:
    (top, bottom), (left, right) = layer.config["padding"]
    return layer.op("Pad", layer.x, layer.op.integers(0, 0, top, left, 0, 0, bottom, right))


def _pad(layer: LayerCall) -> str:
    layer.require(mode=("constant",))
    batch, rows, columns, channels = layer.config["pad_width"]
    before, after = zip(batch, channels, rows, columns, strict=True)
    return layer.op("Pad", layer.x, layer.op.integers(*before, *after))


def _pool_with_positions(layer: LayerCall) -> list[str]:
    op, one = layer.op, layer.op.constant(1)
    pooled = op("MaxPool", layer.x, kernel_shape=[2, 2], strides=[2, 2])
    corners = op.split(op("SpaceToDepth", layer.x, blocksize=2), 4, axis=1)
    a, b, c = (op("Cast", op("Less", x, pooled), to=TensorProto.FLOAT) for x in corners[:3])
    return [pooled, op("Mul", a, op("Add", one, op("Mul", b, op("Add", one, c))))]


def _unpool(layer: LayerCall) -> str:
    op, (x, positions), zero = layer.op, layer.inputs, layer.op.constant(0)
    corners = (op("Where", op("Equal", positions, op.constant(k)), x, zero) for k in range(4))
    return op("DepthToSpace", op("Concat", *corners, axis=1), blocksize=2)


def _concatenate(layer: LayerCall) -> str:
    layer.require(axis=(-1, 3))
    return layer.op("Concat", *layer.inputs, axis=1)


def _upsampled(layer: LayerCall) -> str:
    """ONNX Runtime leaves its fast layout for a resize to a computed size, but not by a factor."""
    scales = layer.op.constant([1, 1, *[layer.config["factor"]] * 2])
    return layer.op("Resize", layer.x, "", scales, mode="linear")


def _resized_like(layer: LayerCall) -> str:
    op, (x, like) = layer.op, layer.inputs
    sizes = op("Concat", op("Shape", x, end=2), op("Shape", like, start=2), axis=0)
    return op("Resize", x, "", "", sizes, mode="linear")


def _bin_pool(layer: LayerCall) -> str:
    op, bins = layer.op, layer.config["factor"]

    def averager(axis: int) -> str:
        length = op("Squeeze", op("Shape", layer.x, start=axis, end=axis + 1))
        cells = op("Range", op.constant(0, np.int64), length, op.constant(1, np.int64))
        cells = op("Mul", cells, op.integers(bins))
        starts = op("Mul", op.constant(np.arange(bins)[:, None], np.int64), length)
        after = op("Greater", op("Add", cells, op.integers(bins)), starts)
        before = op("Less", cells, op("Add", starts, length))
        inside = op("Cast", op("And", after, before), to=TensorProto.FLOAT)
        return op("Div", inside, op("ReduceSum", inside, op.integers(1)))

    return op("MatMul", averager(2), op("MatMul", layer.x, op("Transpose", averager(3))))


def _join_rims(layer: LayerCall) -> list[str]:
    op, owners = layer.op, layer.config["owners"]

    def either(a: str, b: str) -> str:
        gap = op("Exp", op("Neg", op("Abs", op("Sub", a, b))))
        return op("Add", op("Max", a, b), op("Log", op("Add", gap, op.constant(1))))

    planes = op.split(layer.x, layer.widths[0], axis=1)
    classes, rims = planes[: -len(owners)], planes[-len(owners) :]
    rim = op("Sub", reduce(either, rims), reduce(either, [classes[owner] for owner in owners]))
    for owner, plane in zip(owners, rims, strict=True):
        classes[owner] = either(classes[owner], plane)
    return [op("Concat", *classes, axis=1), rim]


def _split_heat(layer: LayerCall) -> list[str]:
    op, points = layer.op, layer.config["points"]
    offsets = NEVER * np.isin(np.arange(layer.widths[0]), points)[:, None, None]
    planes = op.split(layer.x, layer.widths[0], axis=1)
    heat = op("Concat", *(planes[index] for index in points), axis=1)
    return [op("Add", layer.x, op.constant(offsets)), heat]


def _token_norm(layer: LayerCall) -> str:
    op, weights = layer.op, [layer.op.constant(value) for value in layer.weights]
    taps = (
        op("LayerNormalization", x, *weights, epsilon=transformer.EPSILON) for x in layer.inputs
    )
    return op("Concat", *taps, axis=-1)


def _patch_tokens(layer: LayerCall) -> str:
    return transformer.patch_tokens(
        layer.op, _picked(layer, range(3)), layer.weights, layer.config["patch"]
    )


def _kernel_head(layer: LayerCall) -> str:
    inputs = dict(zip(map(str, layer.widths), layer.inputs, strict=True))
    weights = dict(zip(dict(layer.config["shapes"]), layer.weights, strict=True))
    patch, known_classes = layer.config["patch"], layer.widths.get("prior", 0)
    return kernel_head(layer.op, inputs, weights, patch, known_classes)


_LAYERS: dict[str, Callable[[LayerCall], str | list[str]]] = {
    **dict.fromkeys(
        ("SizeCheck", "Identity", "Dropout", "SpatialDropout2D"), lambda layer: layer.x
    ),
    **dict.fromkeys(("Conv2D", "AtrousConv2D", "GroupedConv2D"), _convolution),
    **dict.fromkeys(("BatchNorm", "BatchNormalization"), _batch_norm),
    **dict.fromkeys(("Channels", "Normalise"), _channels),
    "GainConv2D": _with_gain,
    "DepthwiseConv2D": _depthwise,
    "Conv2DTranspose": _transposed_convolution,
    "PReLU": _prelu,
    "Activation": lambda layer: _activated(layer, layer.x),
    "ReLU": _relu,
    "Add": lambda layer: reduce(lambda a, b: layer.op("Add", a, b), layer.inputs),
    "Multiply": lambda layer: reduce(lambda a, b: layer.op("Mul", a, b), layer.inputs),
    "Concatenate": _concatenate,
    "MaxPooling2D": _pool("MaxPool"),
    "AveragePooling2D": _pool("AveragePool"),
    "GlobalAveragePooling2D": _global_pool,
    "ZeroPadding2D": _zero_padding,
    "Pad": _pad,
    "PoolWithPositions": _pool_with_positions,
    "Unpool": _unpool,
    "Upsample": _upsampled,
    "ResizeLike": _resized_like,
    "SubPixel": lambda layer: layer.op("DepthToSpace", layer.x, blocksize=layer.config["factor"]),
    "BinPool": _bin_pool,
    "JoinRims": _join_rims,
    "SplitHeat": _split_heat,
    "KernelHead": _kernel_head,
    "PatchTokens": _patch_tokens,
    "TransformerBlock": lambda layer: transformer.block(layer.op, layer.x, layer.weights),
    "TokenNorm": _token_norm,
    "TokenGrid": lambda layer: transformer.token_grid(
        layer.op, layer.x, layer.inputs[1], layer.config["patch"]
    ),
}


def add_layer(kind: str, layer: LayerCall) -> list[str]:
    """Add a layer's nodes, and return its outputs."""
    layer.require(data_format=("channels_last",))
    if kind not in _LAYERS:
        raise Untranslatable(kind)
    outputs = _LAYERS[kind](layer)
    return [outputs] if isinstance(outputs, str) else outputs
