"""Keras layers as ONNX nodes. Pictures go between them as (N, C, H, W)."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from onnx import TensorProto

from rsseg_tf.saved.onnx_form import transformer
from rsseg_tf.saved.onnx_form.nodes import Nodes


class Untranslatable(Exception):
    """A layer or an option that is not known here."""


class Call(NamedTuple):
    """One layer with its inputs."""

    op: Nodes
    inputs: list[str]
    config: Mapping[str, Any]
    weights: list[np.ndarray]
    channels: int  # of its first input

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


def _activated(own: Call, x: str) -> str:
    own.require(activation=("linear", "relu", "relu6", "sigmoid"))
    if (name := own.config["activation"]) in ("relu", "relu6"):
        return _clipped(own.op, x, 6 if name == "relu6" else None)
    return own.op("Sigmoid", x) if name == "sigmoid" else x


def _relu(own: Call) -> str:
    own.require(negative_slope=(0,), threshold=(0,))
    return _clipped(own.op, own.x, own.config["max_value"])


def _window(own: Call, size: list[int]) -> dict[str, Any]:
    """Return the attributes that place a kernel as Keras does."""
    own.require(padding=("same", "valid"))
    strides, rates = own.config["strides"], own.config.get("dilation_rate", (1, 1))
    place = {"kernel_shape": size, "strides": list(strides)}
    place |= {"dilations": list(rates)} if "dilation_rate" in own.config else {}
    reach = [(side - 1) * rate for side, rate in zip(size, rates, strict=True)]
    if own.config["padding"] == "valid" or not any(reach):
        return place
    if set(strides) == {1}:
        return place | {
            "pads": [*(side // 2 for side in reach), *(-(-side // 2) for side in reach)]
        }
    own.require(dilation_rate=([1, 1],))
    return place | {"auto_pad": "SAME_UPPER"}


def _convolved(own: Call, kernel: np.ndarray, groups: int) -> str:
    """`kernel` is (rows, columns, the inputs of a group, outputs)."""
    op, bias = own.op, own.weights[1 : 1 + own.config["use_bias"]]
    weights = (op.constant(value) for value in (kernel.transpose(3, 2, 0, 1), *bias))
    place = _window(own, list(kernel.shape[:2]))
    return _activated(own, op("Conv", own.x, *weights, group=groups, **place))


def _convolution(own: Call) -> str:
    own.require(lora_rank=(None, 0), quantization_config=(None,))
    kernel, groups = own.weights[0], own.config["groups"]
    rows, columns, depth, filters = kernel.shape
    # ONNX Runtime's fast layout takes groups of 16 channels; pairing them may get there.
    if groups % 2 == 0 and {depth % 16, filters // groups % 16} in ({8}, {0, 8}):
        owner = np.tile(np.eye(2, dtype="f4").repeat(filters // groups, axis=1), groups // 2)
        kernel = (kernel[:, :, None] * owner[:, None]).reshape(rows, columns, 2 * depth, filters)
        groups //= 2
    return _convolved(own, kernel, groups)


def _with_gain(own: Call) -> str:
    kernel, *bias, gain = own.weights
    return _convolution(own._replace(weights=[kernel * gain, *bias]))


def _depthwise(own: Call) -> str:
    rows, columns, channels, _ = (kernel := own.weights[0]).shape
    return _convolved(own, kernel.reshape(rows, columns, 1, -1), channels)


def _batch_norm(own: Call) -> str:
    own.require(axis=(-1, 3), center=(True,), scale=(True,), renorm=(False,))
    moments = map(own.op.constant, own.weights)
    return own.op("BatchNormalization", own.x, *moments, epsilon=own.config["epsilon"])


def _picked(own: Call, picks: Sequence[int]) -> str:
    is_all = list(picks) == list(range(own.channels))
    return own.x if is_all else own.op("Gather", own.x, own.op.whole(*picks), axis=1)


def _channels(own: Call) -> str:
    op, picks = own.op, own.config["picks"]
    x = _picked(own, picks)
    # With a variance of 1 less the epsilon, only the mean and the scale act.
    scale, unit = [1 / value for value in own.config["std"]], [1 - 2**-10] * len(picks)
    moments = map(op.constant, (scale, [0] * len(picks), own.config["mean"], unit))
    return op("BatchNormalization", x, *moments, epsilon=2**-10)


def _pool(kind: str) -> Callable[[Call], str]:
    return lambda own: own.op(kind, own.x, **_window(own, list(own.config["pool_size"])))


def _global_pool(own: Call) -> str:
    own.require(keepdims=(True,))
    return own.op("GlobalAveragePool", own.x)


def _padded(own: Call) -> str:
    (top, bottom), (left, right) = own.config["padding"]
    return own.op("Pad", own.x, own.op.whole(0, 0, top, left, 0, 0, bottom, right))


def _joined(own: Call) -> str:
    own.require(axis=(-1, 3))
    return own.op("Concat", *own.inputs, axis=1)


def _upsampled(own: Call) -> str:
    """ONNX Runtime leaves its fast layout for a resize to a computed size, but not by a factor."""
    scales = own.op.constant([1, 1, *[own.config["factor"]] * 2])
    return own.op("Resize", own.x, "", scales, mode="linear")


def _resized_like(own: Call) -> str:
    op, (x, like) = own.op, own.inputs
    sizes = op("Concat", op("Shape", x, end=2), op("Shape", like, start=2), axis=0)
    return op("Resize", x, "", "", sizes, mode="linear")


def _bins(own: Call) -> str:
    op, bins = own.op, own.config["factor"]

    def averager(axis: int) -> str:
        length = op("Squeeze", op("Shape", own.x, start=axis, end=axis + 1))
        cells = op("Range", op.constant(0, np.int64), length, op.constant(1, np.int64))
        cells, starts = (
            op("Mul", cells, op.whole(bins)),
            op("Mul", op.constant(np.arange(bins)[:, None], np.int64), length),
        )
        after = op("Greater", op("Add", cells, op.whole(bins)), starts)
        inside = op(
            "Cast",
            op("And", after, op("Less", cells, op("Add", starts, length))),
            to=TensorProto.FLOAT,
        )
        return op("Div", inside, op("ReduceSum", inside, op.whole(1)))

    return op("MatMul", averager(2), op("MatMul", own.x, op("Transpose", averager(3))))


def _rims(own: Call) -> list[str]:
    op, owners = own.op, own.config["owners"]

    def either(a: str, b: str) -> str:
        gap = op("Exp", op("Neg", op("Abs", op("Sub", a, b))))
        return op("Add", op("Max", a, b), op("Log", op("Add", gap, op.constant(1))))

    planes = op.several(own.channels, "Split", own.x, axis=1)
    classes, rims = planes[: -len(owners)], planes[-len(owners) :]
    rim = op("Sub", reduce(either, rims), reduce(either, [classes[owner] for owner in owners]))
    for owner, plane in zip(owners, rims, strict=True):
        classes[owner] = either(classes[owner], plane)
    return [op("Concat", *classes, axis=1), rim]


def _token_norm(own: Call) -> str:
    op, weights = own.op, [own.op.constant(value) for value in own.weights]
    taps = (op("LayerNormalization", x, *weights, epsilon=transformer.EPSILON) for x in own.inputs)
    return op("Concat", *taps, axis=-1)


def _patch_tokens(own: Call) -> str:
    return transformer.patch_tokens(
        own.op, _picked(own, range(3)), own.weights, own.config["patch"]
    )


_LAYERS: dict[str, Callable[[Call], str]] = {
    **dict.fromkeys(("SizeCheck", "Identity", "Dropout", "SpatialDropout2D"), lambda own: own.x),
    **dict.fromkeys(("Conv2D", "AtrousConv2D", "GroupedConv2D"), _convolution),
    **dict.fromkeys(("BatchNorm", "BatchNormalization"), _batch_norm),
    **dict.fromkeys(("Channels", "Normalise"), _channels),
    "GainConv2D": _with_gain,
    "DepthwiseConv2D": _depthwise,
    "Activation": lambda own: _activated(own, own.x),
    "ReLU": _relu,
    "Add": lambda own: reduce(lambda a, b: own.op("Add", a, b), own.inputs),
    "Multiply": lambda own: reduce(lambda a, b: own.op("Mul", a, b), own.inputs),
    "Concatenate": _joined,
    "MaxPooling2D": _pool("MaxPool"),
    "AveragePooling2D": _pool("AveragePool"),
    "GlobalAveragePooling2D": _global_pool,
    "ZeroPadding2D": _padded,
    "Upsample": _upsampled,
    "ResizeLike": _resized_like,
    "SubPixel": lambda own: own.op("DepthToSpace", own.x, blocksize=own.config["factor"]),
    "BinPool": _bins,
    "PatchTokens": _patch_tokens,
    "TransformerBlock": lambda own: transformer.block(own.op, own.x, own.weights),
    "TokenNorm": _token_norm,
    "TokenGrid": lambda own: transformer.token_grid(
        own.op, own.x, own.inputs[1], own.config["patch"]
    ),
}


def translated(kind: str, own: Call) -> list[str]:
    """Add a layer's nodes, and return its outputs."""
    own.require(data_format=("channels_last",))
    if kind == "JoinRims":
        return _rims(own)
    if kind not in _LAYERS:
        raise Untranslatable(kind)
    return [_LAYERS[kind](own)]
