"""Modules that gather context at several scales."""

from collections.abc import Sequence
from functools import partial

from keras import layers

from rsseg_tf.models.layers.blocks import (
    Tensor,
    concat,
    conv,
    conv_bn_relu,
    conv_relu,
    global_pool,
    multiply,
    scoped,
)
from rsseg_tf.models.layers.resampling import BinPool, ResizeLike

ASPP_RATES = (6, 12, 18)
PYRAMID_BINS = (1, 2, 3, 6)
# Filters of the 1x1 branch, then (1x1 reduction, filters) of the 3x3, 5x5 and 7x7 branches.
InceptionWidths = tuple[int, tuple[int, int], tuple[int, int], tuple[int, int]]
INCEPTION_256: InceptionWidths = (64, (128, 128), (64, 32), (32, 32))


def aspp(x: Tensor, filters: int = 256, rates: Sequence[int] = ASPP_RATES) -> Tensor:
    """Atrous spatial pyramid pooling, named as in Wang et al. 2018, Table 1."""
    branches = [conv_bn_relu(x, filters, 1, name="branch1")]
    for number, rate in enumerate(rates, 2):
        branches.append(conv_bn_relu(x, filters, 3, rate=rate, name=f"branch{number}"))
    # No BatchNorm on pooled features: it would see one value for each tile of a small batch.
    last = f"branch{len(branches) + 1}"
    pooled = conv_relu(global_pool(x, name=f"{last}_pool"), filters, 1, name=f"{last}_conv")
    branches.append(ResizeLike(name=scoped(last))([pooled, x]))
    return conv_bn_relu(concat(branches, name="concat_1"), filters, 1, name="conv1_1")


def pyramid_pooling(x: Tensor, filters: int, bins: Sequence[int] = PYRAMID_BINS) -> Tensor:
    """Return `x` beside its averages over each number of `bins`, each compressed to `filters`."""
    branches = [x]
    for count in bins:
        name = f"ppm{count}"
        pooled = conv_relu(BinPool(count, name=scoped(f"{name}_pool"))(x), filters, 1, name=name)
        branches.append(ResizeLike(name=scoped(f"{name}_up"))([pooled, x]))
    return concat(branches, name="ppm_concat")


def channel_attention(x: Tensor, reduction: int, *, name: str) -> Tensor:
    """Weigh the channels by a gate of two fully connected layers on their means."""
    channels = x.shape[-1]
    gate = global_pool(x, name=f"{name}_pool")
    gate = conv_relu(gate, max(1, channels // reduction), 1, name=f"{name}_fc1")
    gate = conv(gate, channels, 1, name=f"{name}_fc2")
    gate = layers.Activation("sigmoid", name=scoped(f"{name}_gate"))(gate)
    return multiply(x, gate, name=name)


def inception(
    x: Tensor, widths: InceptionWidths, *, name: str, normalised: bool, gain: bool = False
) -> Tensor:
    """Parallel 1x1, 3x3, 5x5 and 7x7 convolutions (Pan et al., Table 2)."""
    unit = conv_bn_relu if normalised else conv_relu
    first = partial(conv_relu, gain=True) if gain else unit
    branches = [first(x, widths[0], 1, name=f"{name}_ConvI1")]
    for number, (reduced, filters) in enumerate(widths[1:], 2):
        branch = first(x, reduced, 1, name=f"{name}_ConvI{number}_1")
        branches.append(unit(branch, filters, 2 * number - 1, name=f"{name}_ConvI{number}_2"))
    return concat(branches, name=name)
