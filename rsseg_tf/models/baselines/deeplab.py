"""DeepLabV3 (Chen et al., 2017) and DeepLabV3+ (Chen et al., 2018), at output stride 16."""

import keras

from rsseg_tf.models.backbones.layouts import Layout
from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import GraphBuilder, Rgb, Size, Weights, check_choice
from rsseg_tf.models.layers.blocks import Features, classifier, concat, conv_bn_relu, upsample
from rsseg_tf.models.layers.context import aspp

MULTI_GRID = (1, 2, 4)


def deeplab_v3(
    num_classes: int,
    in_channels: int = 3,
    *,
    height_channels: int = 0,
    size: Size = None,
    aux_outputs: bool = False,
    weights: Weights = None,
    rgb_channels: Rgb = None,
    backbone: str = "resnet101",
    layout: Layout | None = None,
) -> keras.Model:
    """A dilated ResNet and ASPP, upsampled bilinearly."""
    graph = GraphBuilder(num_classes, in_channels, height_channels, size, stride=16)
    scores = classifier(
        _encode(graph, backbone, weights, rgb_channels, layout)[16], num_classes, name="scores"
    )
    return graph.to_model("deeplab_v3", upsample(scores, 16, name="up"))


def deeplab_v3plus(
    num_classes: int,
    in_channels: int = 3,
    *,
    height_channels: int = 0,
    size: Size = None,
    aux_outputs: bool = False,
    weights: Weights = None,
    rgb_channels: Rgb = None,
    backbone: str = "resnet101",
    layout: Layout | None = None,
) -> keras.Model:
    """DeepLabV3 with a decoder that takes in the features at stride 4."""
    graph = GraphBuilder(num_classes, in_channels, height_channels, size, stride=16)
    features = _encode(graph, backbone, weights, rgb_channels, layout)
    skip = conv_bn_relu(features[4], 48, 1, name="skip")
    x = concat([upsample(features[16], 4, name="up_context"), skip], name="concat_2")
    x = conv_bn_relu(conv_bn_relu(x, 256, 3, name="decoder1"), 256, 3, name="decoder2")
    scores = classifier(x, num_classes, name="scores")
    return graph.to_model("deeplab_v3plus", upsample(scores, 4, name="up"))


def _encode(
    graph: GraphBuilder, backbone: str, weights: Weights, rgb_channels: Rgb, layout: Layout | None
) -> Features:
    check_choice("backbone", backbone, UNITS)
    image = graph.backbone_input(backbone, weights, rgb_channels, layout)
    features = ResNet(backbone, graph.layout)(image, 16, MULTI_GRID)
    return {4: features[4], 16: aspp(features[16])}
