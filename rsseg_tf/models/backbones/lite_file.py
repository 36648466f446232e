"""The weights of EfficientNet-Lite0, as values for our layers, with BatchNorm folded in.

They come as timm's .safetensors file, or as the .pth file of an earlier release's package.
"""

from collections.abc import Iterator

import numpy as np

from rsseg_tf.models.backbones.lite import NAME, STAGES
from rsseg_tf.models.backbones.timm_file import checked_state, for_keras, inverted_residuals
from rsseg_tf.models.backbones.torch_file import read_state
from rsseg_tf.published.files import WeightsFile, is_safetensors
from rsseg_tf.published.lite_package import SHA256

EPSILON = 1e-3
_NORM = ("weight", "bias", "running_mean", "running_var")
Sources = Iterator[tuple[str, str, str]]  # our layer; its convolution and BatchNorm in the file


def read_lite(file: WeightsFile) -> dict[str, list[np.ndarray]]:
    if is_safetensors(file.path):
        sources = list(_of_timm())
        needed = [f"{convolution}.weight" for _, convolution, _ in sources]
        needed += [f"{norm}.{part}" for *_, norm in sources for part in _NORM]
        state = checked_state(NAME, file, lambda _: needed)
    else:
        sources, state = list(_of_package()), read_state(file.path, SHA256)
    values = {}
    for name, convolution, norm in sources:
        gamma, beta, mean, variance = (np.float32(state[f"{norm}.{part}"]) for part in _NORM)
        scale = gamma / np.sqrt(variance + EPSILON)
        kernel = state[f"{convolution}.weight"] * scale[:, None, None, None]
        values[name] = [for_keras(name, kernel), beta - mean * scale]
    return values


def _of_timm() -> Sources:
    yield "lite_stem", "conv_stem", "bn1"
    for number, part, convolution, norm in inverted_residuals(STAGES):
        yield f"lite{number}_{part}", convolution, norm
    yield "lite_head", "conv_head", "bn2"


def _of_package() -> Sources:
    yield "lite_stem", "_conv_stem", "_bn0"
    for number in range(sum(stage[1] for stage in STAGES)):
        for index, part in enumerate(("expand", "depthwise", "project")):
            if number or index:
                block = f"_blocks.{number}"
                yield f"lite{number}_{part}", f"{block}._{part}_conv", f"{block}._bn{index}"
    yield "lite_head", "_conv_head", "_bn1"
