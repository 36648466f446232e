"""The multi-fiber network in 2D (Wang et al. 2019, 2.3.1)."""

from keras import layers

from rsseg_tf.models.layers.blocks import (
    Features,
    Tensor,
    add,
    batch_norm,
    conv,
    conv_bn_relu,
    relu,
)

STAGES = ((96, 3), (192, 4), (384, 6), (768, 3))  # width, units
FIBERS = 16


def _activate(x: Tensor, name: str) -> Tensor:
    return relu(batch_norm(x, name=f"{name}_bn"), name=f"{name}_relu")


def _bn_relu_conv(
    x: Tensor, filters: int, kernel: int, name: str, stride: int = 1, groups: int = 1
) -> Tensor:
    x = _activate(x, name)
    return conv(x, filters, kernel, stride=stride, groups=groups, bias=False, name=name)


def _unit(x: Tensor, width: int, stride: int, first: bool, name: str) -> Tensor:
    mixed = _bn_relu_conv(x, width // 4, 1, f"{name}_multiplexer1")
    mixed = _bn_relu_conv(mixed, x.shape[-1], 1, f"{name}_multiplexer2")
    y = add([x, mixed], name=f"{name}_multiplexer")
    y = _bn_relu_conv(y, width, 3, f"{name}_fiber1", stride, FIBERS)
    if first:
        y = _bn_relu_conv(y, width, 1, f"{name}_fiber2")
        x = _bn_relu_conv(x, width, 1, f"{name}_shortcut", stride)
    else:
        y = _bn_relu_conv(y, width, 3, f"{name}_fiber2", groups=FIBERS)
    return add([x, y], name=name)


def mfnet(x: Tensor) -> Features:
    """Return the features at strides 16 and 32."""
    x = conv_bn_relu(x, 16, 5, stride=2, name="mf_stem")
    x = layers.MaxPooling2D(3, 2, "same", name="mf_pool")(x)
    features = {}
    for number, (width, units) in enumerate(STAGES, 1):
        for index in range(units):
            stride = 2 if index == 0 and number > 1 else 1
            x = _unit(x, width, stride, index == 0, f"mf_block{number}_unit{index + 1}")
        if number >= 3:
            # Units end before their activation, so whatever leaves the backbone still needs one.
            features[2 ** (number + 1)] = _activate(x, f"mf_block{number}")
    return features
