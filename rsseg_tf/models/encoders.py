"""A backbone by itself, to build on in a notebook."""

import keras

from rsseg_tf.errors import InputError
from rsseg_tf.models.backbones.dinov2 import PATCH, SIZES, dinov2
from rsseg_tf.models.backbones.layouts import WITH_WEIGHTS, Layout
from rsseg_tf.models.backbones.lite import lite0
from rsseg_tf.models.backbones.mobilenet import mobilenet_v2
from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.backbones.vgg import vgg16
from rsseg_tf.models.graph_builder import DEFERRED, GraphBuilder, Rgb, Size, Weights, check_choice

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
) -> keras.Model:
    """Return a backbone that maps RGB in 0..255 to its features {"4", "8", "16", "32"}.

    `name` is "resnet18", "resnet50", "resnet101", "vgg16", "mobilenet_v2" or "efficientnet_lite0".
    Channels beyond the three colours are given standardised. A ResNet with an `output_stride` of
    16 or 8 dilates its last blocks: their features keep their keys, and stay at that stride.

    "dinov2_small", "dinov2_base" and "dinov2_large" have one level. They give their last tokens as
    {"tokens", "14"}: in a row behind the class token, and as a grid of the patches of 14 px.
    """
    check_choice("encoder", name, WITH_WEIGHTS)
    strides = LEVELS[1:] if name in UNITS else LEVELS[-1:]
    if output_stride not in strides:
        raise InputError(f"output_stride of {name} must be in {strides}; got {output_stride!r}")
    graph = GraphBuilder(
        1,
        in_channels,
        stride=1,
        size=size,
        weights=DEFERRED if weights is None else weights,
        rgb_channels=rgb_channels,
        layout=layout,
    )
    x = graph.backbone_input(name)
    if name in SIZES:
        tokens, grid = dinov2(x, name, [SIZES[name].blocks])
        outputs = {"tokens": tokens, str(PATCH): grid}
        return graph.load_pretrained(keras.Model(graph.input, outputs, name=name))
    if name in UNITS:
        features = ResNet(name, graph.layout).levels(x, output_stride)
    elif name == "mobilenet_v2":
        features = mobilenet_v2(x, graph.layout)
    else:
        features = vgg16(x) if name == "vgg16" else lite0(x)
    outputs = {str(level): features[level] for level in LEVELS}
    return graph.load_pretrained(keras.Model(graph.input, outputs, name=name))
