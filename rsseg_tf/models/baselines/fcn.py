"""FCN-32s and FCN-8s (Long, Shelhamer and Darrell, 2015)."""

from typing import Unpack

import keras
import numpy as np

from rsseg_tf.models.backbones.vgg import FC_WIDTH, vgg16
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import Features, Tensor, add, classifier, conv_relu, upsample
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def fcn32s(
    num_classes: int,
    in_channels: int = 3,
    *,
    fc_width: int = 4096,
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """VGG16 with convolutional fc6 and fc7, and one fixed bilinear upsampling."""
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    pools = vgg16(graph.backbone_input("vgg16", top=fc_width == FC_WIDTH))
    scores = _scores(pools, fc_width, num_classes, gain=graph.is_pretrained)
    return graph.to_model("fcn32s", upsample(scores, 32, name="up"))


@spelt_out
def fcn8s(
    num_classes: int,
    in_channels: int = 3,
    *,
    fc_width: int = 4096,
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """FCN-32s with skips from pool4 and pool3, joined by learned upsampling."""
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    pools = vgg16(graph.backbone_input("vgg16", top=fc_width == FC_WIDTH))
    gain = graph.is_pretrained
    x = _scores(pools, fc_width, num_classes, gain)
    for stride in (16, 8):
        skip = classifier(pools[stride], num_classes, name=f"score{stride}", gain=gain)
        x = add([_learned_upsampling(x, f"up{stride}"), skip], name=f"fuse{stride}")
    return graph.to_model("fcn8s", upsample(x, 8, name="up"))


def _scores(pools: Features, width: int, num_classes: int, gain: bool) -> Tensor:
    x = conv_relu(pools[32], width, 7, name="fc6", gain=gain)
    x = keras.layers.Dropout(0.5, name="drop6")(x)
    x = keras.layers.Dropout(0.5, name="drop7")(conv_relu(x, width, 1, name="fc7"))
    return classifier(x, num_classes, name="score32", gain=gain)


def _learned_upsampling(x: Tensor, name: str) -> Tensor:
    """A transposed convolution that starts as bilinear interpolation."""
    classes = x.shape[-1]
    layer = keras.layers.Conv2DTranspose(classes, 4, 2, "same", use_bias=False, name=name)
    x = layer(x)
    taps = np.array([0.25, 0.75, 0.75, 0.25])
    layer.set_weights([np.einsum("i,j,kl->ijkl", taps, taps, np.eye(classes))])
    return x
