"""The parts of the papers' networks, to build a network of your own from.

Each block is a function from Keras tensors of the shape (N, H, W, C) to such tensors, as in the
functional API. `levels` are the features of `models.encoder`, by name. A block's layers keep the
paper's names behind `name`, which is unique by default, so a network can have a block many times.
"""

from collections.abc import Mapping, Sequence

import keras

from rsseg_tf.errors import InputError, listing
from rsseg_tf.models import jiang2020, pan2018, wang2018, wang2019
from rsseg_tf.models.backbones.gains import balance
from rsseg_tf.models.graph_builder import check_choice, rgb_channels_of
from rsseg_tf.models.layers import blocks, context
from rsseg_tf.models.layers.blocks import Features, Tensor, name_scope, unique_name


def conv_bn_relu(
    x: Tensor,
    filters: int,
    kernel: int = 3,
    *,
    stride: int = 1,
    rate: int = 1,
    name: str | None = None,
) -> Tensor:
    """A convolution with the dilation `rate`, BatchNorm and ReLU."""
    name = name or unique_name("conv_bn_relu")
    return blocks.conv_bn_relu(x, filters, kernel, stride=stride, rate=rate, name=f"{name}_conv")


def classifier(x: Tensor, num_classes: int, factor: int = 1, *, name: str | None = None) -> Tensor:
    """Return logits from a 1x1 convolution, upsampled bilinearly by `factor`."""
    with name_scope(name, "classifier"):
        x = blocks.classifier(x, num_classes, name="conv")
        return blocks.upsample(x, factor, name="up") if factor > 1 else x


def subpixel_classifier(
    x: Tensor, num_classes: int, factor: int, *, name: str | None = None
) -> Tensor:
    """Return logits that a sub-pixel convolution upsamples by `factor` (Jiang and Li, 3.4)."""
    with name_scope(name, "subpixel_classifier"):
        return jiang2020.subpixel_classifier(x, num_classes, factor)


def aspp(
    x: Tensor,
    filters: int = 256,
    rates: Sequence[int] = context.ASPP_RATES,
    *,
    name: str | None = None,
) -> Tensor:
    """Atrous spatial pyramid pooling, with `filters` channels (Wang et al. 2018, Table 1).

    It fuses a 1x1 convolution, a 3x3 convolution for each of the `rates`, and the input's mean.
    """
    with name_scope(name, "aspp"):
        return context.aspp(x, filters, rates)


def pyramid_pooling(
    x: Tensor,
    filters: int = wang2019.PYRAMID_WIDTH,
    bins: Sequence[int] = context.PYRAMID_BINS,
    *,
    name: str | None = None,
) -> Tensor:
    """Return `x` with `filters` more channels for each number of `bins`, as in PSPNet."""
    with name_scope(name, "pyramid_pooling"):
        return context.pyramid_pooling(x, filters, bins)


def channel_attention(
    x: Tensor, reduction: int = wang2019.ATTENTION_REDUCTION, *, name: str | None = None
) -> Tensor:
    """Weigh the channels of `x` by squeeze and excitation (Wang et al. 2019)."""
    with name_scope(name, "channel_attention"):
        return context.channel_attention(x, reduction, name="cab")


def inception(x: Tensor, *, name: str | None = None) -> Tensor:
    """Parallel convolutions of 1x1 to 7x7, with 256 channels together (Pan et al., Table 2)."""
    with name_scope(name, "inception"):
        return context.inception(x, context.INCEPTION_256, name="IP", normalised=False)


def two_scale_decoder(
    x: Tensor, levels: Mapping[str, Tensor], *, name: str | None = None
) -> tuple[Tensor, Tensor]:
    """The decoder of Wang et al. 2018, which joins `x` at stride 16 with the levels "8" and "4".

    Returns the features at stride 8, which the paper's training head reads, and those at stride 4.
    """
    with name_scope(name, "two_scale_decoder"):
        return wang2018.two_scale_decoder(x, _by_stride(levels, 4, 8))


def fsn_decoder(
    levels: Mapping[str, Tensor],
    num_classes: int,
    height: Tensor | None = None,
    *,
    height_branch: str = "light",
    upsampling: str = "subpixel",
    fusion: str = "mlp",
    name: str | None = None,
) -> Tensor:
    """Return FSN's logits at full resolution, from the levels "8", "16" and "32" (Pan et al.).

    `height` is the input's height channels. The options are those of `models.fsn`. An encoder's
    features get a fixed gain, which brings them to the scale that new layers expect.
    """
    pools = _by_stride(levels, 8, 16, 32)
    image, *others = keras.utils.get_source_inputs(pools[32])
    rgb = None if others else rgb_channels_of(keras.Model(image, pools[32]))
    with name_scope(name, "fsn_decoder"):
        logits = pan2018.fsn_decoder(
            pools, height, num_classes, height_branch, upsampling, fusion, gain=bool(rgb)
        )
    if rgb:
        balance(keras.Model(image, logits), rgb, loaded=())
    return logits


def spatial_path(image: Tensor, *, name: str | None = None) -> Tensor:
    """Return the dual path's detail at stride 8: three strided convolutions of the image."""
    with name_scope(name, "spatial_path"):
        return wang2019.spatial_path(image)


def context_path(
    levels: Mapping[str, Tensor],
    pyramid: str = "ppm",
    attention: bool = True,
    *,
    name: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the dual path's context at strides 8 and 32, from the levels "16" and "32".

    The options are those of `models.dual_path`.
    """
    check_choice("pyramid", pyramid, wang2019.PYRAMIDS)
    with name_scope(name, "context_path"):
        return wang2019.context_path(_by_stride(levels, 16, 32), pyramid, attention)


def feature_fusion(
    spatial: Tensor, context: Tensor, attention: bool = True, *, name: str | None = None
) -> Tensor:
    """Fuse two tensors of one size into 256 channels, as the dual path fuses its two paths."""
    with name_scope(name, "feature_fusion"):
        return wang2019.feature_fusion(spatial, context, attention)


def _by_stride(levels: Mapping[str, Tensor], *strides: int) -> Features:
    if missing := [f'"{stride}"' for stride in strides if str(stride) not in levels]:
        given = listing(repr(key) for key in levels)
        raise InputError(f"this block needs the level {listing(missing)}; got {given}")
    return {stride: levels[str(stride)] for stride in strides}
