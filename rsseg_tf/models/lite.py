"""`compact_unet` with frozen ImageNet features beside its own encoder."""

import keras

from rsseg_tf.models.backbones.lite import NAME, lite0
from rsseg_tf.models.compact import encode_and_decode, unet_frame
from rsseg_tf.models.frame import Rgb, Size, Weights

STAGES = 5  # of EfficientNet-Lite0: through its 11th block, the last at stride 16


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
    units: tuple[int, ...] = (1, 2, 2),
) -> keras.Model:
    """Add EfficientNet-Lite0's features at strides 4, 8 and 16 to `compact_unet`'s levels.

    Those features are frozen and see only the three colours, while the network's own encoder
    sees every band and height. `weights="imagenet"` needs no download. Without `weights` there
    are no such features, and the network is `compact_unet`.
    """
    frame = unet_frame(num_classes, in_channels, height_channels, size, width, units)
    x = frame.feed(NAME, weights, rgb_channels)
    given = {} if weights is None else lite0(x, STAGES)
    return frame.finish(
        "lite_unet", *encode_and_decode(x, given, num_classes, width, units, aux_outputs)
    )
