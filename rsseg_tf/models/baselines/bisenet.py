"""BiSeNet (Yu, Wang, Peng, Gao, Yu and Sang, 2018)."""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.resnet import UNITS, ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import (
    Tensor,
    add,
    classifier,
    concat,
    conv_bn,
    conv_bn_relu,
    global_pool,
    multiply,
    upsample,
)
from rsseg_tf.models.layers.context import channel_attention
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def bisenet(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "resnet18",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """A spatial path beside a ResNet. The training heads are at strides 16 and 32."""
    check_choice("backbone", backbone, UNITS)
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    image = spatial = graph.backbone_input(backbone)
    for number, filters in enumerate((64, 128, 256), 1):
        spatial = conv_bn_relu(spatial, filters, 3, stride=2, name=f"spatial{number}")

    features = ResNet(backbone, graph.layout)(image)
    context16 = _attention_refinement(features[16], "arm16")
    tail = global_pool(features[32], name="tail")
    context32 = add([_attention_refinement(features[32], "arm32"), tail], name="with_tail")
    paths = [spatial, upsample(context16, 2, name="up16"), upsample(context32, 4, name="up32")]

    x = conv_bn_relu(concat(paths, name="ffm_concat"), 256, 1, name="ffm_conv")
    x = add([x, channel_attention(x, 4, name="ffm_attention")], name="ffm")
    heads = []
    if graph.aux_outputs:
        heads.append(classifier(context16, num_classes, name="scores16"))
        heads.append(classifier(context32, num_classes, name="scores32"))
    logits = upsample(classifier(x, num_classes, name="scores"), 8, name="up")
    return graph.to_model("bisenet", logits, heads)


def _attention_refinement(x: Tensor, name: str) -> Tensor:
    gate = conv_bn(global_pool(x, name=f"{name}_pool"), x.shape[-1], 1, name=f"{name}_conv")
    return multiply(x, keras.layers.Activation("sigmoid", name=f"{name}_gate")(gate), name=name)
