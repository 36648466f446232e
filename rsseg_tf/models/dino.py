"""`compact_unet` with the frozen features of DINOv2 beside its own encoder."""

from typing import Literal, Unpack

import keras

from rsseg_tf.errors import InputError
from rsseg_tf.models.backbones.dinov2 import SIZES, dinov2
from rsseg_tf.models.compact import encode_and_decode, unet_stride
from rsseg_tf.models.graph_builder import BuilderOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.batch_norm import BatchNorm
from rsseg_tf.models.layers.blocks import BATCH_NORM_MOMENTUM, Features, Tensor, conv, conv_bn_relu
from rsseg_tf.models.layers.resampling import SubPixel
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def dino_unet(
    num_classes: int,
    in_channels: int = 3,
    *,
    width: int = 32,
    units: tuple[int, ...] = (1, 1, 1),
    encoder: str = "dinov2_small",
    taps: tuple[int, ...] | None = None,
    patch: Literal[8, 16] = 16,
    dropout: float = 0.2,
    **options: Unpack[BuilderOptions],
) -> keras.Model:
    """Add DINOv2's tokens after the blocks `taps` to the levels of `compact_unet`.

    A token stands for `patch` pixels, and `taps` are by default the end of each third. In
    training, each tile does without the share `dropout` of the tokens' channels.

    DINOv2 is frozen and sees only the three colours, while the network's own encoder sees every
    band and height. Its attention reaches over the whole input, so a pixel's class depends on the
    window around it. Without `weights` it is left out, and the network is a `compact_unet`.
    """
    check_choice("encoder", encoder, SIZES)
    graph = GraphBuilder(num_classes, in_channels, stride=unet_stride(width, units), **options)
    x, given = graph.backbone_input(encoder), {}
    if graph.is_pretrained:
        if patch not in (8, 16):
            raise InputError(f"patch must be 8 or 16; got {patch}")
        if not 0 <= dropout < 1:
            raise InputError(f"dropout must be at least 0 and under 1; got {dropout}")
        thirds = [SIZES[encoder].blocks * n // 3 for n in (1, 2, 3)]
        stride = min(patch, unet_stride(width, units))  # a network of two levels has none at 16
        _, grid = dinov2(x, encoder, taps or thirds, stride)
        keras.Model(graph.input, grid).trainable = False
        given = _levels(_channel_dropout(grid, dropout), stride, width)
    return graph.to_model("dino_unet", *encode_and_decode(graph, x, given, width, units))


def _channel_dropout(grid: Tensor, dropout: float) -> Tensor:
    """Channels are standardised first, or losing one would be mostly a loss of its large mean."""
    norm = BatchNorm(momentum=BATCH_NORM_MOMENTUM, name="adapt_standard")
    standard = norm(grid)
    norm.gamma.trainable = norm.beta.trainable = False  # the next layer has their freedom
    return keras.layers.SpatialDropout2D(dropout, name="adapt_dropout")(standard)


def _levels(grid: Tensor, patch: int, width: int) -> Features:
    """A token knows where things lie inside its patch, so it is unfolded for the finer levels."""
    neck = conv_bn_relu(grid, 4 * width, 1, name="adapt_neck")
    levels = {patch: neck}
    for stride in range(4, patch // 2 + 1, 4):
        factor = patch // stride
        cells = conv(
            neck, width * stride // 4 * factor**2, 1, name=f"adapt_cells{stride}", bias=False
        )
        levels[stride] = SubPixel(factor, name=f"adapt_unfold{stride}")(cells)
    return levels
