"""Jiang and Li, Traitement du Signal 37(2):271-278. doi:10.18280/ts.370213"""

from typing import Unpack

import keras
import numpy as np

from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import Tensor, classifier, concat, conv_bn_relu, scoped, upsample
from rsseg_tf.models.layers.resampling import SubPixel
from rsseg_tf.support.keywords import spelt_out

RATES = (1, 6, 12, 18)
STRIDE = 16


@spelt_out
def subpixel_spp(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet101",
    upsampling: str = "subpixel",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """ResNet-101, dilated spatial pyramid pooling (3.3.2) and sub-pixel upsampling (3.4).

    `upsampling="bilinear"` is the "data enhancement only" row of Table 1.
    """
    check_choice("backbone", backbone, UNITS)
    check_choice("upsampling", upsampling, ("subpixel", "bilinear"))
    graph = GraphBuilder(num_classes, in_channels, stride=STRIDE, **options)
    image = graph.backbone_input(backbone)
    x = ResNet(backbone, graph.layout)(image, STRIDE)[STRIDE]
    branches = [conv_bn_relu(x, 256, 3, rate=rate, name=f"spp_rate{rate}") for rate in RATES]
    x = conv_bn_relu(concat(branches, name="spp_concat"), 256, 1, name="spp_fuse")
    if upsampling == "bilinear":
        logits = upsample(classifier(x, num_classes, name="scores"), STRIDE, name="up")
    else:
        logits = subpixel_classifier(x, num_classes)
    return graph.to_model("subpixel_spp", logits)


def subpixel_classifier(x: Tensor, num_classes: int, factor: int = STRIDE) -> Tensor:
    """Convolve to r^2 x classes and rearrange (3.4), starting as nearest-neighbour upsampling.

    From 256 independent filters, the gradients cancel in the features and SGD barely moves.
    """
    start = keras.initializers.RandomNormal(stddev=x.shape[-1] ** -0.5)
    layer = keras.layers.Conv2D(
        factor**2 * num_classes, 1, kernel_initializer=start, name=scoped("subpixel_conv")
    )
    x = layer(x)
    kernel, bias = layer.get_weights()
    layer.set_weights([np.tile(kernel[..., :num_classes], factor**2), bias])
    return SubPixel(factor, name=scoped("subpixel"))(x)
