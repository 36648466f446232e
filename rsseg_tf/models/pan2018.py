"""Pan, Gao, Marinoni, Zhang, Yang and Gamba, Remote Sensing 10(5):743. doi:10.3390/rs10050743"""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.vgg import vgg16
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder, check_choice
from rsseg_tf.models.layers.blocks import (
    Features,
    Tensor,
    add,
    classifier,
    concat,
    conv,
    conv_relu,
    max_pool,
    scoped,
    transposed,
)
from rsseg_tf.models.layers.context import INCEPTION_256, InceptionWidths, inception
from rsseg_tf.models.layers.resampling import SubPixel
from rsseg_tf.support.keywords import spelt_out

IP3: InceptionWidths = (256, (128, 512), (64, 128), (64, 128))
# The filters before each of the three pools; the branch's last convolution follows them.
HEIGHT_BRANCHES: dict[str, tuple[tuple[int, ...], ...]] = {
    "light": ((64,), (128,), ()),
    "middle": ((64, 64), (128, 128), (64,)),
    "heavy": ((64, 64, 64), (128, 128, 128), (64, 64)),
}


@spelt_out
def fsn(
    num_classes: int,
    in_channels: int = 3,
    *,
    height_branch: str = "light",
    upsampling: str = "subpixel",
    fusion: str = "mlp",
    **options: Unpack[BackboneOptions],
) -> keras.Model:
    """The fine segmentation network (Tables 1 to 3). Height has an encoder of its own.

    The variants are `height_branch`: "light", "middle", "heavy" or "none" (FSN-noL, as is
    `height_channels=0`); `upsampling="transposed"` (FSN-noSC); `fusion="add"` (FSN-noMLP).
    """
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    pools = vgg16(graph.backbone_input("vgg16", with_height=False))
    has_height = options["height_channels"] and height_branch != "none"
    height = graph.pick(range(graph.bands, in_channels), "height") if has_height else None
    logits = fsn_decoder(
        pools, height, num_classes, height_branch, upsampling, fusion, graph.is_pretrained
    )
    return graph.to_model("fsn", logits)


def fsn_decoder(
    pools: Features,
    height: Tensor | None,
    num_classes: int,
    height_branch: str,
    upsampling: str,
    fusion: str,
    gain: bool,
) -> Tensor:
    """Return the logits. `gain` says that the `pools` are pretrained, and not normalised."""
    check_choice("height_branch", height_branch, [*HEIGHT_BRANCHES, "none"])
    check_choice("upsampling", upsampling, ("subpixel", "transposed"))
    check_choice("fusion", fusion, ("mlp", "add"))
    mlp = fusion == "mlp"

    def upscale(x: Tensor, factor: int, name: str) -> Tensor:
        if upsampling == "subpixel":
            return SubPixel(factor, name=scoped(name))(x)
        return transposed(x, x.shape[-1] // factor**2, 2 * factor, factor, name=name)

    ip1 = inception(pools[16], INCEPTION_256, name="IP1", normalised=False, gain=gain)
    ip2 = inception(pools[32], INCEPTION_256, name="IP2", normalised=False, gain=gain)
    ip3 = inception(ip2, IP3, name="IP3", normalised=False)
    parts = [
        conv_relu(pools[8], 32 if mlp else 64, 3, name="Conv6", gain=gain),
        upscale(ip1, 2, "SP1"),
        upscale(ip3, 4, "SP2"),
    ]
    if height is not None and height_branch != "none":
        parts.append(height_encoder(height, height_branch, 16 if mlp else 64))

    if mlp:
        x = conv_relu(concat(parts, name="concat"), 256, 1, name="Conv7_1")
    else:
        x = add(parts, name="sum")
    x = classifier(x, 64 * num_classes, 3, name="Conv7_2")
    return upscale(x, 8, "SP3")


def height_encoder(x: Tensor, branch: str, filters: int) -> Tensor:
    """Return `filters` features of the height at stride 8; the last convolution is linear."""
    letter = branch[0].upper()
    for stage, widths in enumerate(HEIGHT_BRANCHES[branch], 1):
        for index, width in enumerate(widths, 1):
            x = conv_relu(x, width, 3, name=f"Conv{letter}{stage}_{index}")
        if stage == 3:
            x = conv(x, filters, 3, name=f"Conv{letter}3_{len(widths) + 1}")
        x = max_pool(x, name=f"Pool{letter}{stage}")
    return x
