"""A backbone by itself, to build on in a notebook."""

from collections.abc import Sequence

import keras

from rsseg_tf.errors import InputError
from rsseg_tf.models.backbones.dinov2 import PATCH, SIZES, dinov2
from rsseg_tf.models.backbones.layouts import WITH_WEIGHTS, Layout
from rsseg_tf.models.backbones.lite import lite0
from rsseg_tf.models.backbones.mfnet import mfnet
from rsseg_tf.models.backbones.mobilenet import mobilenet_v2
from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.backbones.vgg import vgg16
from rsseg_tf.models.graph_builder import DEFERRED, GraphBuilder, Rgb, Size, Weights, check_choice
from rsseg_tf.models.layers.blocks import unique_name

LEVELS = (4, 8, 16, 32)


def encoder(
    name: str,
    weights: Weights = None,
    *,
    in_channels: int = 3,
    output_stride: int = 32,
    size: Size = None,
    rgb_channels: Rgb = None,
    layout: Layout | None = None,
    multi_grid: Sequence[int] = (),
) -> keras.Model:
    """Return a backbone that maps RGB in 0..255 to its features {"4", "8", "16", "32"}.

    `name` is "resnet18", "resnet50", "resnet101", "vgg16", "mobilenet_v2" or "efficientnet_lite0".
    Channels beyond the three colours are given standardised. A ResNet with an `output_stride` of
    16 or 8 dilates its last blocks: their features keep their keys, and stay at that stride.
    `multi_grid`, such as (1, 2, 4), multiplies the rate of each unit of its last block.

    "mfnet", the dual path's backbone, has no published weights. It takes every channel
    standardised, and has the levels {"16", "32"}.

    "dinov2_small", "dinov2_base" and "dinov2_large" have one level. They give their last tokens as
    {"tokens", "14"}: in a row behind the class token, and as a grid of the patches of 14 px.
    """
    check_choice("encoder", name, [*WITH_WEIGHTS, "mfnet"])
    strides = LEVELS[1:] if name in UNITS else LEVELS[-1:]
    if output_stride not in strides:
        raise InputError(f"output_stride of {name} must be in {strides}; got {output_stride!r}")
    if multi_grid and (name not in UNITS or len(multi_grid) < UNITS[name][-1]):
        raise InputError(
            f"multi_grid takes a rate for each unit of a ResNet's last block; got {multi_grid} "
            f"for {name}"
        )
    graph = GraphBuilder(
        1,
        in_channels,
        stride=1,
        size=size,
        weights=DEFERRED if weights is None and name in WITH_WEIGHTS else weights,
        rgb_channels=rgb_channels,
        layout=layout,
    )
    x = graph.backbone_input(name)
    if name in SIZES:
        tokens, grid = dinov2(x, name, [SIZES[name].blocks])
        outputs = {"tokens": tokens, str(PATCH): grid}
        return graph.load_pretrained(keras.Model(graph.input, outputs, name=unique_name(name)))
    if name in UNITS:
        features = ResNet(name, graph.layout).levels(x, output_stride, tuple(multi_grid))
    elif name == "mobilenet_v2":
        features = mobilenet_v2(x, graph.layout)
    else:
        features = {"vgg16": vgg16, "mfnet": mfnet}.get(name, lite0)(x)
    outputs = {str(level): features[level] for level in LEVELS if level in features}
    return graph.load_pretrained(keras.Model(graph.input, outputs, name=unique_name(name)))
