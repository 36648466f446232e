"""Wang, Chen, Ding and Li, Remote Sensing 11(24):3020. doi:10.3390/rs11243020"""

from collections.abc import Callable
from typing import Unpack

import keras

from rsseg_tf.models.backbones.layouts import Layout
from rsseg_tf.models.backbones.mfnet import mfnet
from rsseg_tf.models.backbones.mobilenet import mobilenet_v2
from rsseg_tf.models.backbones.resnet import ResNet
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import (
    Features,
    Tensor,
    add,
    classifier,
    concat,
    conv_bn_relu,
    global_pool,
    multiply,
    upsample,
)
from rsseg_tf.models.layers.context import aspp, channel_attention, pyramid_pooling
from rsseg_tf.support.keywords import spelt_out

BACKBONES: dict[str, Callable[[Tensor, Layout], Features]] = {
    "mfnet": lambda x, _: mfnet(x),
    "resnet18": lambda x, layout: ResNet("resnet18", layout)(x),
    "mobilenet_v2": mobilenet_v2,
}
PYRAMIDS = ("ppm", "aspp", "none")

# The paper gives no width outside the backbone; these come close to its 8.7 M and 7.4 G.
SPATIAL_WIDTHS = (32, 64, 128)
PYRAMID_WIDTH = 32
CONTEXT_WIDTH = 384
FUSED_WIDTH = 256
ATTENTION_REDUCTION = 8


@spelt_out
def dual_path(
    num_classes: int,
    in_channels: int = 3,
    *,
    backbone: str = "mfnet",
    pyramid: str = "ppm",
    attention: bool = True,
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """A spatial path and a context path, fused. The training heads are at strides 8 and 32.

    The ablations are `backbone` (Table 5), `pyramid`: "ppm", "aspp" or "none" (Table 6), and
    `attention` (Table 7).
    """
    check_choice("backbone", backbone, BACKBONES)
    check_choice("pyramid", pyramid, PYRAMIDS)
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    image = graph.backbone_input(backbone)

    spatial = spatial_path(image)
    context, deepest = context_path(BACKBONES[backbone](image, graph.layout), pyramid, attention)
    fused = feature_fusion(spatial, context, attention)

    logits = upsample(classifier(fused, num_classes, name="loss1"), 8, name="up")
    heads = []
    if graph.aux_outputs:
        heads.append(classifier(context, num_classes, name="loss2"))
        heads.append(classifier(deepest, num_classes, name="loss3"))
    return graph.to_model("dual_path", logits, heads)


def spatial_path(x: Tensor) -> Tensor:
    """Return the image's detail at stride 8."""
    for number, width in enumerate(SPATIAL_WIDTHS, 1):
        x = conv_bn_relu(x, width, 3, stride=2, name=f"spatial{number}")
    return x


def context_path(features: Features, pyramid: str, attention: bool) -> tuple[Tensor, Tensor]:
    """Return the context at stride 8, and the path's end at stride 32 (2.3 and 2.5)."""
    middle, x = features[16], features[32]
    if pyramid == "aspp":
        x = aspp(x, 128)
    elif pyramid == "ppm":
        x = pyramid_pooling(x, PYRAMID_WIDTH)
    x = conv_bn_relu(x, CONTEXT_WIDTH, 3, name="context")
    tail = global_pool(x, name="tail")
    if attention:
        middle = channel_attention(middle, ATTENTION_REDUCTION, name="cab16")
        x = channel_attention(x, ATTENTION_REDUCTION, name="cab32")
    deepest = multiply(x, tail, name="mul")
    scales = [upsample(middle, 2, name="up16"), upsample(deepest, 4, name="up32")]
    return concat(scales, name="context_concat"), deepest


def feature_fusion(spatial: Tensor, context: Tensor, attention: bool) -> Tensor:
    """Concatenate, compress, and add the attended features to themselves (2.4)."""
    x = conv_bn_relu(concat([spatial, context], name="ffm_concat"), FUSED_WIDTH, 1, name="ffm_conv")
    if not attention:
        return x
    return add([x, channel_attention(x, ATTENTION_REDUCTION, name="ffm_cab")], name="ffm")
