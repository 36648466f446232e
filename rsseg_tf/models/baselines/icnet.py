"""ICNet (Zhao, Qi, Shen, Shi and Jia, 2018), before its filter pruning."""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import (
    Tensor,
    add,
    classifier,
    conv_bn,
    conv_bn_relu,
    relu,
    upsample,
)
from rsseg_tf.models.layers.context import PYRAMID_BINS
from rsseg_tf.models.layers.resampling import BinPool, ResizeLike
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def icnet(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet50",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """Three resolutions in cascade. The training heads are at strides 8 and 16."""
    check_choice("backbone", backbone, UNITS)
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    image = graph.backbone_input(backbone)
    resnet = ResNet(backbone, graph.layout)

    high = image
    for number, filters in enumerate((32, 32, 64), 1):
        high = conv_bn_relu(high, filters, 3, stride=2, name=f"high{number}")
    # The medium and low branches share the first two blocks.
    x = resnet.stem(keras.layers.AveragePooling2D(2, name="half_image")(image))
    medium = resnet.block(resnet.block(x, 1, stride=1), 2, stride=2)
    x = keras.layers.AveragePooling2D(2, name="half_features")(medium)
    x = resnet.block(resnet.block(x, 3, stride=1, rate=2), 4, stride=1, rate=4)
    pyramid = [
        ResizeLike(name=f"pyramid{bins}_up")([BinPool(bins, name=f"pyramid{bins}")(x), x])
        for bins in PYRAMID_BINS
    ]
    low = conv_bn_relu(add([x, *pyramid], name="pyramid_sum"), 256, 1, name="low")

    x, guided16 = _cascade_fusion(low, medium, "cff16")
    x, guided8 = _cascade_fusion(x, high, "cff8")
    scores = classifier(upsample(x, 2, name="up4"), num_classes, name="scores")
    heads = []
    if graph.aux_outputs:
        heads.append(classifier(guided8, num_classes, name="scores8"))
        heads.append(classifier(guided16, num_classes, name="scores16"))
    return graph.to_model("icnet", upsample(scores, 4, name="up"), heads)


def _cascade_fusion(coarse: Tensor, fine: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Return the fused features, and the upsampled coarse ones that the labels guide."""
    coarse = upsample(coarse, 2, name=f"{name}_up")
    parts = [
        conv_bn(coarse, 128, 3, rate=2, name=f"{name}_coarse"),
        conv_bn(fine, 128, 1, name=f"{name}_fine"),
    ]
    return relu(add(parts, name=f"{name}_sum"), name=name), coarse
