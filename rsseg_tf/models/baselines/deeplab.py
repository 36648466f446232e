"""DeepLabV3 (Chen et al., 2017) and DeepLabV3+ (Chen et al., 2018), at output stride 16."""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import Features, classifier, concat, conv_bn_relu, upsample
from rsseg_tf.models.layers.context import aspp
from rsseg_tf.support.keywords import spelt_out

MULTI_GRID = (1, 2, 4)


@spelt_out
def deeplab_v3(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet101",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """A dilated ResNet and ASPP, upsampled bilinearly."""
    graph = GraphBuilder(num_classes, in_channels, stride=16, **options)
    scores = classifier(_encode(graph, backbone)[16], num_classes, name="scores")
    return graph.to_model("deeplab_v3", upsample(scores, 16, name="up"))


@spelt_out
def deeplab_v3plus(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet101",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """DeepLabV3 with a decoder that takes in the features at stride 4."""
    graph = GraphBuilder(num_classes, in_channels, stride=16, **options)
    features = _encode(graph, backbone)
    skip = conv_bn_relu(features[4], 48, 1, name="skip")
    x = concat([upsample(features[16], 4, name="up_context"), skip], name="concat_2")
    x = conv_bn_relu(conv_bn_relu(x, 256, 3, name="decoder1"), 256, 3, name="decoder2")
    scores = classifier(x, num_classes, name="scores")
    return graph.to_model("deeplab_v3plus", upsample(scores, 4, name="up"))


def _encode(graph: GraphBuilder, backbone: str) -> Features:
    check_choice("backbone", backbone, UNITS)
    image = graph.backbone_input(backbone)
    features = ResNet(backbone, graph.layout)(image, 16, MULTI_GRID)
    return {4: features[4], 16: aspp(features[16])}
