"""ImageNet weights: read by the network that they were published for, then copied into ours."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import keras
import numpy as np

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.models.backbones import lite
from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.backbones.vgg import STAGES
from rsseg_tf.models.layers.batch_norm import BatchNorm
from rsseg_tf.models.layers.convolution import GainConv2D
from rsseg_tf.support.console import note


@dataclass(frozen=True)
class Preprocessing:
    """What the weights expect: the colours in `order`, as (0..255 - mean) / std."""

    order: tuple[int, int, int]
    mean: tuple[float, float, float]
    std: tuple[float, float, float]


_CAFFE = Preprocessing((2, 1, 0), (103.939, 116.779, 123.68), (1, 1, 1))
PREPROCESSING = {
    "vgg16": _CAFFE,
    "resnet50": _CAFFE,
    "resnet101": _CAFFE,
    "resnet18": Preprocessing((0, 1, 2), (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "mobilenet_v2": Preprocessing((0, 1, 2), (127.5,) * 3, (127.5,) * 3),
    lite.NAME: Preprocessing((0, 1, 2), (127,) * 3, (128,) * 3),
}
FILE_OPTION = "--set pretrained=FILE"
RESNET18 = "keras/resnetv1/keras/resnet_18_imagenet/3"  # keras-hub's preset, on Kaggle
_APPLICATIONS = {
    "vgg16": "VGG16",
    "resnet50": "ResNet50",
    "resnet101": "ResNet101",
    "mobilenet_v2": "MobileNetV2",
}


def load_backbone(model: keras.Model, backbone: str, weights: str | Path) -> set[str]:
    """Copy published weights into the `backbone` part of `model`; return the layers filled."""
    has_fc = any(layer.name == "fc6" and layer.filters == 4096 for layer in model.layers)
    reference = _read_reference(backbone, weights, top=has_fc)
    ours = {layer.name: layer for layer in model.layers}
    loaded = {
        name
        for name, theirs in _pairs(backbone, reference)
        if name in ours and _copy(reference.get_layer(theirs), ours, name)
    }
    if has_fc and "fc6" not in loaded:
        filled = sum(ours[name].count_params() for name in loaded)
        model.weights_note = (
            f"{Path(weights).name} has no fully connected layers, so it fills only "
            f"{filled / 1e6:.0f} M of the {model.count_params() / 1e6:.0f} M weights of "
            f"{model.name}; fc6 and fc7 start at random. VGG16's file with its top fills them."
        )
        note(model.weights_note)
    return loaded


def check_weights(backbone: str, weights: str | Path, file_option: str = FILE_OPTION) -> None:
    """Download or read the weights now, to learn early whether they can be had.

    `file_option` is how the calling program's user gives a local file.
    """
    _read_reference(backbone, weights, False, file_option)


def _resnet18_reference() -> keras.Model:
    """Return ResNet-18 in stock layers, in the order in which keras-hub's file stores them.

    keras-hub itself is not used, as its release 0.32 does not import beside Keras 3.16.
    """

    def stock(layer: keras.Layer) -> keras.Layer:
        kind = keras.layers.BatchNormalization if isinstance(layer, BatchNorm) else type(layer)
        return kind.from_config(layer.get_config())

    image = keras.Input((None, None, 3))
    ours = keras.Model(image, ResNet("resnet18")(image)[32])
    return keras.models.clone_model(ours, clone_function=stock)


def _application(backbone: str, weights: str | None, top: bool) -> keras.Model:
    make = getattr(keras.applications, _APPLICATIONS[backbone])
    return make(weights=weights, include_top=top, input_shape=(224, 224, 3))


def _download(backbone: str, top: bool) -> keras.Model:
    if backbone != "resnet18":
        return _application(backbone, "imagenet", top)
    if find_spec("kagglehub") is None:
        raise OSError("this takes the `hub` extra: pip install kagglehub")
    import kagglehub

    return _read_reference(backbone, kagglehub.model_download(RESNET18, "model.weights.h5"), top)


def _read_reference(
    backbone: str, weights: str | Path, top: bool, file_option: str = FILE_OPTION
) -> keras.Model:
    if backbone == lite.NAME and weights == "imagenet":
        weights = lite.installed_file()
    if weights == "imagenet":
        try:
            with redirect_stdout(sys.stderr):
                return _download(backbone, top)
        except Exception as error:  # Keras raises a bare Exception for a failed download
            raise InputError(
                f"could not download the ImageNet weights of {backbone} ({first_line(error)}). "
                f"Give a local file ({file_option}), or train from scratch "
                "(--set pretrained=none)"
            ) from error
    path = Path(weights).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such weights file; expected a file or 'imagenet'")
    if backbone == lite.NAME:
        return lite.classifier_from(path)
    failures = []
    for with_top in (top, not top):
        is_18 = backbone == "resnet18"
        reference = _resnet18_reference() if is_18 else _application(backbone, None, with_top)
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
    if backbone in ("mobilenet_v2", "resnet18", lite.NAME):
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
                for part in range(4):
                    prefixes[f"block{block + 1}_unit{unit + 1}_{part}"] = f"{name}_{part}"
        for name, prefix in prefixes.items():
            yield f"{name}_bn", f"{prefix}_bn"
            yield name, f"{prefix}_conv"


def _copy(source: keras.Layer, ours: dict[str, keras.Layer], name: str) -> bool:
    """Copy one layer's weights, and return whether they fitted."""
    target, values = ours[name], source.get_weights()
    if isinstance(source, keras.layers.Dense):
        if target.filters != source.units:
            return False
        values[0] = values[0].reshape(target.kernel.shape)
    if len(values) > len(target.weights):
        # A bias before BatchNorm is the same as a shift of its mean.
        ours[f"{name}_bn"].moving_mean.assign_sub(values.pop())
    if values[0].ndim == 4:
        # Further bands start at zero, which leaves the pretrained function as it is.
        extra = target.weights[0].shape[2] - values[0].shape[2]
        values[0] = np.pad(values[0], ((0, 0), (0, 0), (0, extra), (0, 0)))
    target.set_weights(values + [np.float32(1)] * isinstance(target, GainConv2D))
    return True
