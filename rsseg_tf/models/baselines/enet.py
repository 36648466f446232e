"""ENet (Paszke, Chaurasia, Kim and Culurciello, 2016)."""

from typing import Unpack

import keras
from keras import layers

from rsseg_tf.models.graph_builder import BuilderOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import (
    Tensor,
    add,
    batch_norm,
    concat,
    conv,
    conv_bn,
    max_pool,
    transposed,
)
from rsseg_tf.models.layers.resampling import PoolWithPositions, Unpool
from rsseg_tf.support.keywords import spelt_out

ASYMMETRIC = 0
# The dilation rate of each bottleneck in stages 2 and 3.
RATES = (1, 2, ASYMMETRIC, 4, 1, 8, ASYMMETRIC, 16)


@spelt_out
def enet(num_classes: int, in_channels: int = 3, **options: Unpack[BuilderOptions]) -> keras.Model:
    """An initial block, three encoder stages and a small decoder that unpools."""
    graph = GraphBuilder(num_classes, in_channels, stride=8, **options)
    x = graph.backbone_input("enet")
    learned = conv(x, 13, 3, stride=2, bias=False, name="initial_conv")
    x = concat([learned, max_pool(x, name="initial_pool")], name="initial")
    x = _prelu(batch_norm(x, name="initial_bn"), "initial_out")
    initial_width = x.shape[-1]

    x, outer = _down(x, 64, 0.01, "bottleneck1_0")
    for index in range(1, 5):
        x = _regular(x, 1, 0.01, f"bottleneck1_{index}")
    x, inner = _down(x, 128, 0.1, "bottleneck2_0")
    for stage in (2, 3):
        for index, rate in enumerate(RATES, 1):
            x = _regular(x, rate, 0.1, f"bottleneck{stage}_{index}")

    x = _up(x, inner, 64, "bottleneck4_0")
    x = _regular(_regular(x, 1, 0.1, "bottleneck4_1"), 1, 0.1, "bottleneck4_2")
    x = _regular(_up(x, outer, initial_width, "bottleneck5_0"), 1, 0.1, "bottleneck5_1")
    return graph.to_model("enet", transposed(x, num_classes, 2, 2, name="fullconv"))


def _prelu(x: Tensor, name: str) -> Tensor:
    start = keras.initializers.Constant(0.25)
    return layers.PReLU(start, shared_axes=[1, 2], name=f"{name}_prelu")(x)


def _reduce(x: Tensor, filters: int, stride: int, name: str) -> Tensor:
    x = conv_bn(x, filters // 4, stride, stride=stride, name=f"{name}_reduce")
    return _prelu(x, f"{name}_reduce")


def _join(main: Tensor, branch: Tensor, dropout: float, name: str) -> Tensor:
    branch = conv_bn(_prelu(branch, f"{name}_conv"), main.shape[-1], 1, name=f"{name}_expand")
    branch = layers.SpatialDropout2D(dropout, name=f"{name}_dropout")(branch)
    return _prelu(add([main, branch], name=f"{name}_add"), name)


def _regular(x: Tensor, rate: int, dropout: float, name: str) -> Tensor:
    y = _reduce(x, x.shape[-1], 1, name)
    if rate == ASYMMETRIC:
        y = conv(y, y.shape[-1], (5, 1), bias=False, name=f"{name}_conv5x1")
        y = conv_bn(y, y.shape[-1], (1, 5), name=f"{name}_conv")
    else:
        y = conv_bn(y, y.shape[-1], 3, rate=rate, name=f"{name}_conv")
    return _join(x, y, dropout, name)


def _down(x: Tensor, filters: int, dropout: float, name: str) -> tuple[Tensor, Tensor]:
    main, positions = PoolWithPositions(name=f"{name}_pool")(x)
    main = keras.ops.pad(main, ((0, 0), (0, 0), (0, 0), (0, filters - x.shape[-1])))
    y = conv_bn(_reduce(x, filters, 2, name), filters // 4, 3, name=f"{name}_conv")
    return _join(main, y, dropout, name), positions


def _up(x: Tensor, positions: Tensor, filters: int, name: str) -> Tensor:
    main = Unpool(name=f"{name}_unpool")([conv_bn(x, filters, 1, name=f"{name}_main"), positions])
    y = transposed(
        _reduce(x, filters, 1, name), filters // 4, 3, 2, bias=False, name=f"{name}_conv"
    )
    return _join(main, batch_norm(y, name=f"{name}_conv_bn"), 0.1, name)
