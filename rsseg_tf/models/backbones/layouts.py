"""The two layouts in which a backbone is published, and what their weights expect of an image.

Weights of one layout have the right shapes for the other, and give wrong features there.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from rsseg_tf.models.backbones import dinov2, lite
from rsseg_tf.published.catalogue import KEYWORDS, HubWeights, imagenet_of, names_for
from rsseg_tf.published.files import is_safetensors, local_file
from rsseg_tf.published.hub_url import is_hub_url

Layout: TypeAlias = Literal["keras", "timm"]


@dataclass(frozen=True)
class Preprocessing:
    """What the weights expect: the colours in `order`, as (0..255 - mean) / std."""

    order: tuple[int, int, int]
    mean: tuple[float, float, float]
    std: tuple[float, float, float]


STANDARDISED = Preprocessing((0, 1, 2), (123.675, 116.28, 103.53), (58.395, 57.12, 57.375))
_CAFFE = Preprocessing((2, 1, 0), (103.939, 116.779, 123.68), (1, 1, 1))
_OF_KERAS = {
    "vgg16": _CAFFE,
    "resnet50": _CAFFE,
    "resnet101": _CAFFE,
    "resnet18": STANDARDISED,
    "mobilenet_v2": Preprocessing((0, 1, 2), (127.5,) * 3, (127.5,) * 3),
    lite.NAME: Preprocessing((0, 1, 2), (127,) * 3, (128,) * 3),
    **dict.fromkeys(dinov2.SIZES, STANDARDISED),
}
WITH_WEIGHTS = tuple(_OF_KERAS)


def preprocessing(backbone: str, layout: Layout) -> Preprocessing:
    return STANDARDISED if layout == "timm" and backbone != lite.NAME else _OF_KERAS[backbone]


def layout_of(backbone: str, weights: str | Path | None, top: bool = False) -> Layout:
    """Return the layout that a source's weights need, without downloading them."""
    if weights is None or not names_for(backbone) or backbone in (lite.NAME, *dinov2.SIZES):
        return "keras"
    if weights in KEYWORDS:
        return "timm" if isinstance(imagenet_of(backbone), HubWeights) else "keras"
    if is_hub_url(weights) or is_safetensors(local_file(weights, backbone, top)):
        return "timm"
    return "keras"
