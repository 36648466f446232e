"""A small residual U-Net of our own, for training from scratch in little time."""

from typing import Unpack

import keras

from rsseg_tf.errors import InputError
from rsseg_tf.models.graph_builder import BuilderOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import (
    Features,
    Tensor,
    add,
    classifier,
    conv_bn,
    conv_bn_relu,
    relu,
    upsample,
)
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def compact_unet(
    num_classes: int,
    in_channels: int = 3,
    *,
    width: int = 32,
    units: tuple[int, ...] = (1, 2, 2),
    **options: Unpack[BuilderOptions],
) -> keras.Model:
    """An encoder with `units` residual units at strides 4, 8, 16, ..., and a decoder to stride 2.

    `width` is the number of channels at stride 4; it doubles at each level, up to 8 times.
    The training head is at stride 8. Nothing pools globally, so a pixel's class does not depend
    on the size of the window around it.
    """
    graph = GraphBuilder(num_classes, in_channels, stride=unet_stride(width, units), **options)
    x = graph.backbone_input("compact_unet")
    return graph.to_model("compact_unet", *encode_and_decode(graph, x, {}, width, units))


def unet_stride(width: int, units: tuple[int, ...]) -> int:
    """Check the two options, and return the stride of the deepest level."""
    if width < 2 or len(units) < 2:
        raise InputError(f"width must be 2 or more and units two or more; got {width} and {units}")
    return 2 ** (len(units) + 1)


def encode_and_decode(
    graph: GraphBuilder, x: Tensor, given: Features, width: int, units: tuple[int, ...]
) -> tuple[Tensor, list[Tensor]]:
    """Return the logits and the training heads. `given` features join the level of their stride."""
    # Even kernels keep each level centred on the pixels that bilinear upsampling assumes.
    x = conv_bn_relu(x, width // 2, 4, stride=2, name="stem")
    skips = []
    for level, count in enumerate(units):
        skips.append(x)
        x = conv_bn_relu(x, width * 2 ** min(level, 3), 2, stride=2, name=f"down{level}")
        if (stride := 2 ** (level + 2)) in given:
            adapted = conv_bn(given[stride], x.shape[-1], 1, name=f"adapt{stride}")
            x = add([x, adapted], name=f"join{stride}")
        for unit in range(count):
            x = _residual(x, f"level{level}_unit{unit}")
    heads = []
    for level, skip in reversed(list(enumerate(skips))):
        if graph.aux_outputs and level == 1:
            heads.append(classifier(x, graph.num_classes, name="coarse_scores"))
        x = conv_bn(x, skip.shape[-1], 1, name=f"up{level}_reduce")
        x = add([upsample(x, 2, name=f"up{level}"), skip], name=f"up{level}_add")
        x = conv_bn_relu(x, skip.shape[-1], 3, name=f"up{level}_conv")
    # From so few channels, weights near zero take long to grow, and rare classes are never learnt.
    scores = classifier(x, graph.num_classes, name="scores", spread=x.shape[-1] ** -0.5)
    return upsample(scores, 2, name="up"), heads


def _residual(x: Tensor, name: str) -> Tensor:
    y = conv_bn_relu(x, x.shape[-1], 3, name=f"{name}_1")
    y = conv_bn(y, x.shape[-1], 3, gamma=0.1, name=f"{name}_2")
    return relu(add([x, y], name=f"{name}_add"), name=name)
