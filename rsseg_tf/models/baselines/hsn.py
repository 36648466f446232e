"""The hourglass-shaped network (Liu, Nguyen, Deligiannis, Ding and Munteanu, 2017)."""

from typing import Unpack

import keras

from rsseg_tf.models.graph_builder import BuilderOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import (
    Tensor,
    add,
    batch_norm,
    concat,
    conv_bn,
    conv_bn_relu,
    max_pool,
    relu,
    transposed,
)
from rsseg_tf.models.layers.context import INCEPTION_256, InceptionWidths, inception
from rsseg_tf.support.keywords import spelt_out

INCEPTION_512: InceptionWidths = (64, (256, 384), (64, 32), (32, 32))


@spelt_out
def hsn(num_classes: int, in_channels: int = 3, **options: Unpack[BuilderOptions]) -> keras.Model:
    """Inception modules at strides 4 and 8, with residual modules on the skips at 2 and 4."""
    graph = GraphBuilder(num_classes, in_channels, stride=8, **options)
    x = graph.backbone_input("hsn")
    x = conv_bn_relu(conv_bn_relu(x, 64, 3, name="A1"), 64, 3, name="A2")
    x = conv_bn_relu(max_pool(x, name="pool1"), 128, 3, name="B1")
    half = conv_bn_relu(x, 128, 3, name="B2")
    quarter = _modules(max_pool(half, name="pool2"), [INCEPTION_256] * 2, "quarter")
    x = max_pool(quarter, name="pool3")
    x = _modules(x, [INCEPTION_512, INCEPTION_512, INCEPTION_256], "eighth")
    x = concat([_up(x, "up4"), _residual(quarter, "skip4")], name="concat4")
    x = _modules(x, [INCEPTION_256] * 2, "decoder")
    x = concat([_up(x, "up2"), _residual(half, "skip2")], name="concat2")
    x = conv_bn_relu(conv_bn_relu(x, 128, 3, name="B3"), 128, 3, name="B4")
    return graph.to_model("hsn", transposed(x, num_classes, 4, 2, name="scores"))


def _modules(x: Tensor, widths: list[InceptionWidths], name: str) -> Tensor:
    for number, module in enumerate(widths, 1):
        x = inception(x, module, name=f"{name}{number}", normalised=True)
    return x


def _up(x: Tensor, name: str) -> Tensor:
    x = transposed(x, 128, 4, 2, bias=False, name=name)
    return relu(batch_norm(x, name=f"{name}_bn"), name=f"{name}_relu")


def _residual(x: Tensor, name: str) -> Tensor:
    y = conv_bn(conv_bn_relu(x, 128, 1, name=f"{name}_1"), 128, 3, name=f"{name}_2")
    if x.shape[-1] != 128:
        x = conv_bn(x, 128, 1, name=f"{name}_shortcut")
    return relu(add([x, y], name=f"{name}_add"), name=name)
