"""A .safetensors file of timm, as values for our layers."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.models.backbones import lite, mobilenet, vgg
from rsseg_tf.models.backbones.layouts import STANDARDISED
from rsseg_tf.models.backbones.resnet import UNITS
from rsseg_tf.published.files import WeightsFile

Pairs = Iterator[tuple[str, str]]  # our layer, and its name in the file
State = dict[str, np.ndarray]
Values = dict[str, list[np.ndarray]]  # by our layer
_ARCHITECTURES = {"mobilenet_v2": "mobilenetv2_100", lite.NAME: "tf_efficientnet_lite0"}
_CLASSIFIERS = ("fc.", "head.", "classifier.")
_NORM = ("weight", "bias", "running_mean", "running_var")
_LITE_EPSILON = 1e-3


def read_timm(backbone: str, file: WeightsFile) -> Values:
    """Return each layer's values in Keras's order. A file with more or fewer layers is refused."""
    state = {
        key: value
        for key, value in file.tensors().items()
        if not key.startswith(_CLASSIFIERS) and not key.endswith("num_batches_tracked")
    }
    keys = {ours: _keys(ours, theirs, backbone) for ours, theirs in _pairs(backbone, state)}
    _check_tensors(backbone, file, state, list(chain(*keys.values())))
    _check_config(backbone, file)
    values = {ours: [_for_keras(ours, state[key]) for key in own] for ours, own in keys.items()}
    return _fold_batch_norm(values) if backbone == lite.NAME else values


def _check_tensors(backbone: str, file: WeightsFile, state: State, needed: list[str]) -> None:
    wanted = f"timm's {backbone}"
    if backbone in UNITS and (other := _resnet_in(state)) not in (None, backbone):
        why = f"it is a {other}, so choose that: --set model_options.backbone={other}"
        raise file.other_network(wanted, why)
    if missing := [key for key in needed if key not in state]:
        raise file.other_network(wanted, f"it lacks {listing(missing, 2)}")
    if unused := sorted(state.keys() - set(needed)):
        raise file.other_network(wanted, f"it also has {listing(unused, 2)}")
    file.check_finite(state)


def _fold_batch_norm(values: Values) -> Values:
    """Return a kernel and a bias for each convolution, which does its BatchNorm's work too."""
    folded = {}
    for name in (name for name in values if not name.endswith("_bn")):
        (kernel,), (gamma, beta, mean, variance) = values[name], values[f"{name}_bn"]
        scale = gamma / np.sqrt(variance + _LITE_EPSILON)
        by_filter = scale[:, None] if name.endswith("depthwise") else scale
        folded[name] = [kernel * by_filter, beta - mean * scale]
    return folded


def _resnet_in(state: State) -> str | None:
    layers = {key.rpartition(".")[0] for key in state}
    return next((n for n in UNITS if layers == {theirs for _, theirs in _resnet(n)}), None)


def _check_config(backbone: str, file: WeightsFile) -> None:
    """Some of timm's networks have the same tensors as these, and compute something else."""
    config, ours = file.config(), _ARCHITECTURES.get(backbone, backbone)
    if config.get("architecture", ours) != ours:
        why = f"its config.json says {config['architecture']}"
        raise file.other_network(f"timm's {backbone}", why)
    inputs = config.get("pretrained_cfg")
    for key in ("mean", "std"):
        usual = [round(value / 255, 3) for value in getattr(STANDARDISED, key)]
        usual = [0.5] * 3 if backbone == lite.NAME else usual
        if isinstance(inputs, dict) and inputs.get(key, usual) != usual:
            raise InputError(
                f"{file.source}: expects colours with the {key} {inputs[key]}; "
                f"only {usual} is supported"
            )


def _keys(ours: str, theirs: str, backbone: str) -> list[str]:
    if "bn" in ours.lower():
        return [f"{theirs}.{part}" for part in _NORM]
    return [f"{theirs}.weight", f"{theirs}.bias"] if backbone == "vgg16" else [f"{theirs}.weight"]


def _for_keras(ours: str, value: np.ndarray) -> np.ndarray:
    if value.ndim == 4:
        value = value.transpose((2, 3, 0, 1) if ours.endswith("depthwise") else (2, 3, 1, 0))
    return value.astype(np.float32, copy=False)


def _pairs(backbone: str, state: State) -> Pairs:
    if backbone == "vgg16":
        return _vgg16(top="pre_logits.fc1.weight" in state)
    if backbone == lite.NAME:
        return _lite0()
    return _mobilenet_v2() if backbone == "mobilenet_v2" else _resnet(backbone)


def _resnet(backbone: str) -> Pairs:
    yield from (("conv_1", "conv1"), ("conv_1_bn", "bn1"))
    basic = backbone == "resnet18"
    for block, count in enumerate(UNITS[backbone], 1):
        for unit in range(count):
            ours, theirs = f"block{block}_unit{unit + 1}", f"layer{block}.{unit}"
            for part in (1, 2) if basic else (1, 2, 3):
                yield f"{ours}_{part}", f"{theirs}.conv{part}"
                yield f"{ours}_{part}_bn", f"{theirs}.bn{part}"
            if unit == 0 and (block > 1 or not basic):
                yield f"{ours}_0", f"{theirs}.downsample.0"
                yield f"{ours}_0_bn", f"{theirs}.downsample.1"


def _vgg16(top: bool) -> Pairs:
    position = 0  # in one sequence of convolutions, activations and pools
    for stage, (_, count) in enumerate(vgg.STAGES, 1):
        for index in range(count):
            yield f"Conv{stage}_{index + 1}", f"features.{position + 2 * index}"
        position += 2 * count + 1
    if top:
        yield from (("fc6", "pre_logits.fc1"), ("fc7", "pre_logits.fc2"))


def _inverted_residuals(stages: Sequence[Sequence[int]]) -> Iterator[tuple[int, str, str, str]]:
    """Yield each convolution's unit and part, with its name and its BatchNorm's in the file."""
    units = [f"blocks.{i}.{n}" for i, stage in enumerate(stages) for n in range(stage[1])]
    for number, theirs in enumerate(units):
        parts = {"expand": "pw", "depthwise": "dw", "project": "pwl"}
        if number == 0:
            parts = {"depthwise": "dw", "project": "pw"}
        for index, (part, convolution) in enumerate(parts.items(), 1):
            yield number, part, f"{theirs}.conv_{convolution}", f"{theirs}.bn{index}"


def _mobilenet_v2() -> Pairs:
    yield from (("Conv1", "conv_stem"), ("bn_Conv1", "bn1"))
    for number, part, convolution, norm in _inverted_residuals(mobilenet.STAGES):
        ours = f"block_{number}" if number else "expanded_conv"
        yield from ((f"{ours}_{part}", convolution), (f"{ours}_{part}_BN", norm))
    yield from (("Conv_1", "conv_head"), ("Conv_1_bn", "bn2"))


def _lite0() -> Pairs:
    yield from (("lite_stem", "conv_stem"), ("lite_stem_bn", "bn1"))
    for number, part, convolution, norm in _inverted_residuals(lite.STAGES):
        yield from ((f"lite{number}_{part}", convolution), (f"lite{number}_{part}_bn", norm))
    yield from (("lite_head", "conv_head"), ("lite_head_bn", "bn2"))
