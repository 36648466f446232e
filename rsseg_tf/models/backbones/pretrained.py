"""Published weights: found, read, and copied into the backbone of one of our networks."""

from pathlib import Path

import keras
import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.models.backbones import dinov2
from rsseg_tf.models.backbones.dinov2_file import read_dinov2
from rsseg_tf.models.backbones.h5_file import read_keras
from rsseg_tf.models.backbones.timm_file import read_timm
from rsseg_tf.models.backbones.vgg import FC_WIDTH
from rsseg_tf.models.layers.convolution import GainConv2D
from rsseg_tf.published.catalogue import KEYWORDS, hub_weights_of, imagenet_of
from rsseg_tf.published.files import WeightsFile, is_safetensors
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.sources import weights_file
from rsseg_tf.support.console import note

FILE_OPTION = "--set pretrained=FILE"
_STEMS = ("conv_1", "Conv1_1", "Conv1", "lite_stem")


def load_backbone(model: keras.Model, backbone: str, weights: str | Path) -> set[str]:
    """Copy published weights into the `backbone` part of `model`; return the layers filled.

    The model's `weights_origin` then holds their source, revision and checksum.
    """
    ours = {layer.name: layer for layer in model.layers}
    has_fc = "fc6" in ours and ours["fc6"].filters == FC_WIDTH
    file = _find(backbone, weights, has_fc, FILE_OPTION)
    patch = ours["dino_patches"].patch if backbone in dinov2.SIZES else dinov2.PATCH
    values = _read(backbone, file, has_fc, patch)
    loaded = [name for name in values if name in ours and (has_fc or not name.startswith("fc"))]
    for name in loaded:
        _copy(values[name], ours, name, f"{file.source}: not weights of {backbone}")
    # As a tuple, which Keras does not wrap to track it.
    model.weights_origin = tuple(file.origin().items())
    if has_fc and "fc6" not in loaded:
        filled = sum(ours[name].count_params() for name in loaded)
        model.weights_note = (
            f"{file.path.name} has no fully connected layers, so it fills only "
            f"{filled / 1e6:.0f} M of the {model.count_params() / 1e6:.0f} M weights of "
            f"{model.name}; fc6 and fc7 start at random. VGG16's file with its top fills them."
        )
        note(model.weights_note)
    return set(loaded)


def check_weights(backbone: str, weights: str | Path, file_option: str = FILE_OPTION) -> None:
    """Download or read the weights now, to learn early whether they can be had.

    `file_option` is how the calling program's user gives a local file.
    """
    _read(backbone, _find(backbone, weights, False, file_option), False)


def _find(backbone: str, weights: str | Path, top: bool, file_option: str) -> WeightsFile:
    try:
        return weights_file(backbone, weights, top)
    except Unavailable as error:
        hub, other = hub_weights_of(backbone), ""
        if hub and weights in KEYWORDS and hub != imagenet_of(backbone):
            other = f"take timm's ({file_option.replace('FILE', f'hf://{hub.url.repository}')}), "
        raise Unavailable(
            f"{error}. Give a local file ({file_option}), which `rsseg-tf weights` fetches on "
            f"another machine, {other}or train from scratch (--set pretrained=none)"
        ) from error


def _read(
    backbone: str, file: WeightsFile, top: bool, patch: int = dinov2.PATCH
) -> dict[str, list[np.ndarray]]:
    if backbone in dinov2.SIZES:
        return read_dinov2(backbone, file, patch)
    if is_safetensors(file.path):
        return read_timm(backbone, file)
    return read_keras(backbone, file.path, top)


def _copy(values: list[np.ndarray], ours: dict[str, keras.Layer], name: str, refusal: str) -> None:
    target = ours[name]
    values = [*values, np.ones((), np.float32)] if isinstance(target, GainConv2D) else [*values]
    bias = values.pop() if len(values) > len(target.weights) else None
    if name in _STEMS and values[0].shape[2:3] == (3,):
        # Further bands start at zero, which leaves the pretrained function as it is.
        extra = target.kernel.shape[2] - 3
        values[0] = np.pad(values[0], ((0, 0), (0, 0), (0, extra), (0, 0)))
    for value, weight in zip(values, target.weights, strict=True):
        if value.shape != weight.shape:
            raise InputError(
                f"{refusal} ({name} needs the shape {weight.shape}, not {value.shape})"
            )
    target.set_weights(values)
    if bias is not None:
        # A bias before BatchNorm is the same as a shift of its mean.
        ours[f"{name}_bn"].moving_mean.assign_sub(bias)
