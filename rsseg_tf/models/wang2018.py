"""Wang, Liang, Ding and Li, Remote Sensing 11(1):20. doi:10.3390/rs11010020"""

from typing import Unpack

import keras
from pydantic import PositiveInt

from rsseg_tf.errors import InputError
from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import (
    Features,
    Tensor,
    classifier,
    concat,
    conv_bn_relu,
    upsample,
)
from rsseg_tf.models.layers.context import aspp
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def aspp_decoder(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet101",
    stem: str | None = None,
    multi_grid: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None,
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """ResNet-101, ASPP and a two-scale decoder (Table 1). The training head is at stride 8.

    `stem` is "deep" (Table 1) or "7x7". The default is "deep", or "7x7" with `weights`.
    `multi_grid` multiplies block 4's rate of 2, unit by unit. The paper's recipe has (1, 2, 4).
    """
    graph = GraphBuilder(num_classes, in_channels, stride=16, **options)
    stem = stem or ("7x7" if graph.is_pretrained else "deep")
    check_choice("backbone", backbone, UNITS)
    check_choice("stem", stem, ("deep", "7x7"))
    if graph.is_pretrained and stem == "deep":
        raise InputError("the published ResNet weights fit stem='7x7'; got stem='deep'")
    image = graph.backbone_input(backbone)
    features = ResNet(backbone, graph.layout, stem == "deep")(image, 16, multi_grid or ())
    up_1, decoded = two_scale_decoder(aspp(features[16]), features)
    logits = upsample(classifier(decoded, num_classes, name="conv3_2"), 4, name="up_3")
    heads = []
    if graph.aux_outputs:
        x = conv_bn_relu(up_1, 256, 3, name="conv1_3")
        heads.append(classifier(x, num_classes, name="conv1_4"))
    return graph.to_model("aspp_decoder", logits, heads)


def two_scale_decoder(context: Tensor, features: Features) -> tuple[Tensor, Tensor]:
    """Return the features at strides 8 and 4."""
    up_1 = upsample(context, 2, name="up_1")
    skip = conv_bn_relu(features[8], 48, 1, name="conv1_2")
    x = conv_bn_relu(concat([up_1, skip], name="concat_2"), 256, 1, name="conv2_1")
    up_2 = upsample(x, 2, name="up_2")
    skip = conv_bn_relu(features[4], 48, 1, name="conv2_2")
    x = conv_bn_relu(concat([up_2, skip], name="concat_3"), 256, 3, name="conv3_1a")
    return up_1, conv_bn_relu(x, 256, 3, name="conv3_1")
