"""`compact_unet` with frozen ImageNet features beside its own encoder."""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.lite import NAME, lite0
from rsseg_tf.models.backbones.resnet import ResNet
from rsseg_tf.models.compact import encode_and_decode, unet_stride
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.support.keywords import spelt_out

ENCODERS = (NAME, "resnet50", "resnet101")
FINEST = 8  # finer features show mostly a camera's grain, and transfer worse to other imagery


@spelt_out
def lite_unet(
    num_classes: int,
    in_channels: int = 3,
    *,
    width: int = 32,
    units: tuple[int, ...] = (1, 1, 1),
    encoder: str = NAME,
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """Add the features of a pretrained `encoder` to `compact_unet`'s levels from stride 8 on.

    Those features are frozen and see only the three colours, while the network's own encoder
    sees every band and height. The encoder is "efficientnet_lite0", "resnet50" or "resnet101".
    Without `weights` there are no such features, and the network is a `compact_unet`. It has
    fewer `units` by default, as more gain nothing beside the pretrained features.
    """
    check_choice("encoder", encoder, ENCODERS)
    graph = GraphBuilder(num_classes, in_channels, stride=unet_stride(width, units), **options)
    x = graph.backbone_input(encoder)
    features_of = lite0 if encoder == NAME else ResNet(encoder, graph.layout)
    given = features_of(x) if graph.is_pretrained else {}
    given = {stride: features for stride, features in given.items() if stride >= FINEST}
    if given:
        keras.Model(graph.input, given[max(given)]).trainable = False
    return graph.to_model("lite_unet", *encode_and_decode(graph, x, given, width, units))
