"""EfficientNet-Lite0 with frozen ImageNet weights, whose BatchNorm is folded into the kernels."""

from keras import layers

from rsseg_tf.models.layers.blocks import Features, Tensor, add

NAME = "efficientnet_lite0"
# Filters, blocks, kernel, stride of the first block.
STAGES = (
    (16, 1, 3, 1),
    (24, 2, 3, 2),
    (40, 2, 5, 2),
    (80, 3, 3, 2),
    (112, 3, 5, 1),
    (192, 4, 5, 2),
    (320, 1, 3, 1),
)


def _conv(x: Tensor, filters: int, kernel: int = 1, stride: int = 1, *, name: str) -> Tensor:
    return layers.Conv2D(filters, kernel, stride, "same", trainable=False, name=name)(x)


def _relu6(x: Tensor, name: str) -> Tensor:
    return layers.Activation("relu6", name=f"{name}_relu")(x)


def _block(x: Tensor, filters: int, kernel: int, stride: int, number: int) -> Tensor:
    name, y = f"lite{number}", x
    if number:
        y = _relu6(_conv(x, 6 * x.shape[-1], name=f"{name}_expand"), f"{name}_expand")
    y = layers.DepthwiseConv2D(kernel, stride, "same", trainable=False, name=f"{name}_depthwise")(y)
    y = _conv(_relu6(y, f"{name}_depthwise"), filters, name=f"{name}_project")
    return add([x, y], name=f"{name}_add") if stride == 1 and x.shape[-1] == filters else y


def lite0(x: Tensor) -> Features:
    """Return the last features at each stride, for colours given as (0..255 - 127) / 128."""
    x = _relu6(_conv(x, 32, 3, 2, name="lite_stem"), "lite_stem")
    features, level, number = {}, 2, 0
    for filters, blocks, kernel, stride in STAGES:
        for block in range(blocks):
            x = _block(x, filters, kernel, stride if block == 0 else 1, number)
            number += 1
        level *= stride
        features[level] = x
    return features
