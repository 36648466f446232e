"""`compact_unet` with frozen ImageNet features beside its own encoder."""

from collections.abc import Callable

import keras

from rsseg_tf.models.backbones.lite import NAME, lite0
from rsseg_tf.models.backbones.resnet import ResNet
from rsseg_tf.models.compact import encode_and_decode, unet_frame
from rsseg_tf.models.frame import Rgb, Size, Weights, choose
from rsseg_tf.models.layers.blocks import Features, Tensor

ENCODERS: dict[str, Callable[[Tensor], Features]] = {
    NAME: lite0,
    "resnet50": ResNet("resnet50"),
    "resnet101": ResNet("resnet101"),
}
FINEST = 8  # finer features show mostly a camera's grain, and transfer worse to other imagery


def lite_unet(
    num_classes: int,
    in_channels: int = 3,
    *,
    height_channels: int = 0,
    size: Size = None,
    aux_outputs: bool = False,
    weights: Weights = None,
    rgb_channels: Rgb = None,
    width: int = 32,
    units: tuple[int, ...] = (1, 1, 1),
    encoder: str = NAME,
) -> keras.Model:
    """Add the features of a pretrained `encoder` to `compact_unet`'s levels from stride 8 on.

    Those features are frozen and see only the three colours, while the network's own encoder
    sees every band and height. With "efficientnet_lite0", `weights="imagenet"` needs no download;
    "resnet50" and "resnet101" take those of `keras.applications`. Without `weights` there are no
    such features, and the network is a `compact_unet`. It has fewer `units` by default, as more
    gain nothing beside the pretrained features.
    """
    choose("encoder", encoder, ENCODERS)
    frame = unet_frame(num_classes, in_channels, height_channels, size, width, units)
    x = frame.feed(encoder, weights, rgb_channels)
    given = {} if weights is None else ENCODERS[encoder](x)
    given = {stride: features for stride, features in given.items() if stride >= FINEST}
    if given:
        keras.Model(frame.input, given[max(given)]).trainable = False
    return frame.finish(
        "lite_unet", *encode_and_decode(x, given, num_classes, width, units, aux_outputs)
    )
