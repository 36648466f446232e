"""ResNet-18, -50 and -101, with optional dilation."""

from dataclasses import dataclass

from keras import layers

from rsseg_tf.models.layers.blocks import Features, Tensor, add, conv_bn, conv_bn_relu, relu

UNITS = {"resnet18": (2, 2, 2, 2), "resnet50": (3, 4, 6, 3), "resnet101": (3, 4, 23, 3)}
# Each residual branch starts faint, so that 33 units in a row train from scratch.
RESIDUAL_GAMMA = 0.1


@dataclass(frozen=True)
class ResNet:
    """A ResNet's parts. `deep_stem` is three 3x3 convolutions in place of the 7x7.

    Bottlenecks stride in their first 1x1, as in He et al. and in Keras's ImageNet weights.
    """

    name: str
    deep_stem: bool = False

    def __call__(self, x: Tensor, output_stride: int = 32, grid: tuple[int, ...] = ()) -> Features:
        """Return the blocks' outputs by stride. At output stride 16, block4 stands at 16."""
        features = {4: self.block(self.stem(x), 1, stride=1)}
        features[8] = self.block(features[4], 2, stride=2)
        features[16] = self.block(features[8], 3, stride=2)
        if output_stride == 16:
            features[16] = self.block(features[16], 4, stride=1, rate=2, grid=grid)
        else:
            features[32] = self.block(features[16], 4, stride=2)
        return features

    def stem(self, x: Tensor) -> Tensor:
        if self.deep_stem:
            x = conv_bn_relu(x, 64, 3, stride=2, centred=True, name="conv_1a")
            x = conv_bn_relu(x, 64, 3, name="conv_1b")
            x = conv_bn_relu(x, 128, 3, name="conv_1")
        else:
            x = conv_bn_relu(x, 64, 7, stride=2, centred=True, name="conv_1")
        return layers.MaxPooling2D(3, 2, name="pool_1")(
            layers.ZeroPadding2D(1, name="pool_1_pad")(x)
        )

    def block(
        self, x: Tensor, number: int, *, stride: int, rate: int = 1, grid: tuple[int, ...] = ()
    ) -> Tensor:
        """Apply block `number`, 1 to 4. `grid` multiplies the rate unit by unit (DeepLabV3)."""
        count, width = UNITS[self.name][number - 1], 32 * 2**number
        for index in range(count):
            name = f"block{number}_unit{index + 1}"
            step = stride if index == 0 else 1
            y = self._branch(x, width, step, rate * (grid[index] if grid else 1), name)
            if index == 0 and (number > 1 or x.shape[-1] != y.shape[-1]):
                x = conv_bn(x, y.shape[-1], 1, stride=step, name=f"{name}_0")
            last = index == count - 1
            x = relu(add([x, y], name=f"{name}_add"), name=f"block{number}" if last else name)
        return x

    def _branch(self, x: Tensor, width: int, stride: int, rate: int, name: str) -> Tensor:
        if self.name == "resnet18":
            x = conv_bn_relu(x, width, 3, stride=stride, rate=rate, centred=True, name=f"{name}_1")
            return conv_bn(x, width, 3, rate=rate, gamma=RESIDUAL_GAMMA, name=f"{name}_2")
        x = conv_bn_relu(x, width, 1, stride=stride, name=f"{name}_1")
        x = conv_bn_relu(x, width, 3, rate=rate, name=f"{name}_2")
        return conv_bn(x, 4 * width, 1, gamma=RESIDUAL_GAMMA, name=f"{name}_3")
