"""A weights file of Keras, read by the network that it was published for."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.models.backbones.resnet import UNITS
from rsseg_tf.models.backbones.vgg import STAGES

_APPLICATIONS = {
    "vgg16": "VGG16",
    "resnet50": "ResNet50",
    "resnet101": "ResNet101",
    "mobilenet_v2": "MobileNetV2",
}


def read_keras(backbone: str, path: Path, top: bool) -> dict[str, list[np.ndarray]]:
    """Return the values for each of our layers. `top` says which kind of file is likelier."""
    reference = _read(backbone, path, top)
    values = {
        ours: reference.get_layer(theirs).get_weights()
        for ours, theirs in _pairs(backbone, reference)
    }
    for name, side in (("fc6", 7), ("fc7", 1)):  # which are convolutions here
        if name in values:
            values[name][0] = values[name][0].reshape(side, side, -1, len(values[name][1]))
    return values


def _read(backbone: str, path: Path, top: bool) -> keras.Model:
    if backbone not in _APPLICATIONS:
        raise InputError(
            f"{path}: not a .safetensors file, which is how the weights of {backbone} come; "
            f"`rsseg-tf weights {backbone} --out FOLDER` fetches timm's"
        )
    make, failures = getattr(keras.applications, _APPLICATIONS[backbone]), []
    for with_top in (top, not top):
        reference = make(weights=None, include_top=with_top, input_shape=(224, 224, 3))
        try:
            with warnings.catch_warnings(action="ignore"):
                reference.load_weights(path)
            return reference
        except (ValueError, OSError, KeyError) as error:
            failures.append(first_line(error))
    raise InputError(f"{path}: not weights of {backbone} ({failures[0]})")


def _pairs(backbone: str, reference: keras.Model) -> Iterator[tuple[str, str]]:
    """Yield (our layer, their layer), each convolution after its BatchNorm."""
    theirs = [layer.name for layer in reference.layers if layer.weights]
    if backbone == "mobilenet_v2":
        yield from ((name, name) for name in theirs)
    elif backbone == "vgg16":
        for stage, (_, count) in enumerate(STAGES, 1):
            for index in range(1, count + 1):
                yield f"Conv{stage}_{index}", f"block{stage}_conv{index}"
        if "fc1" in theirs:
            yield from (("fc6", "fc1"), ("fc7", "fc2"))
    else:
        prefixes = {"conv_1": "conv1"}
        for block, count in enumerate(UNITS[backbone]):
            for unit in range(count):
                name = f"conv{block + 2}_block{unit + 1}"
                for part in range(0 if unit == 0 else 1, 4):  # 0 is the first unit's shortcut
                    prefixes[f"block{block + 1}_unit{unit + 1}_{part}"] = f"{name}_{part}"
        for name, prefix in prefixes.items():
            yield f"{name}_bn", f"{prefix}_bn"
            yield name, f"{prefix}_conv"
