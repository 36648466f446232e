"""U-Net (Ronneberger, Fischer and Brox, 2015), with padded convolutions."""

from typing import Unpack

import keras

from rsseg_tf.models.graph_builder import BuilderOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import (
    Tensor,
    classifier,
    concat,
    conv_relu,
    max_pool,
    transposed,
)
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def unet(
    num_classes: int, in_channels: int = 3, *, width: int = 64, **options: Unpack[BuilderOptions]
) -> keras.Model:
    """Five levels of `width` to 16 x `width` channels, with 2x2 up-convolutions."""
    graph = GraphBuilder(num_classes, in_channels, stride=16, **options)
    x = graph.backbone_input("unet")
    skips = []
    for level in range(4):
        skips.append(_pair(x, width * 2**level, f"down{level}"))
        x = max_pool(skips[-1], name=f"pool{level}")
    x = _pair(x, width * 16, "bottom")
    for level in reversed(range(4)):
        x = transposed(x, width * 2**level, 2, 2, name=f"upconv{level}")
        x = _pair(concat([skips[level], x], name=f"concat{level}"), x.shape[-1], f"up{level}")
    return graph.to_model("unet", classifier(x, num_classes, name="scores"))


def _pair(x: Tensor, filters: int, name: str) -> Tensor:
    return conv_relu(conv_relu(x, filters, 3, name=f"{name}_1"), filters, 3, name=f"{name}_2")
