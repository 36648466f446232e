"""The small building blocks in which the model files are written."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import keras
from keras import layers

from rsseg_tf.models.layers.batch_norm import BatchNorm
from rsseg_tf.models.layers.convolution import AtrousConv2D, GainConv2D, GroupedConv2D
from rsseg_tf.models.layers.resampling import Upsample

Tensor: TypeAlias = keras.KerasTensor
Features: TypeAlias = dict[int, Tensor]  # by stride
Kernel: TypeAlias = int | tuple[int, int]

# Keras's 0.99 lags so far behind the weights that short runs validate badly.
BATCH_NORM_MOMENTUM = 0.9
_PREFIX = ContextVar("prefix", default="")
_USES = ContextVar("uses", default=Counter[str]())  # noqa: B039, shared on purpose


def unique_name(kind: str) -> str:
    """Number a name from its second use on, as Keras does for a layer without one."""
    uses = _USES.get()
    uses[kind] += 1
    return f"{kind}_{uses[kind] - 1}" if uses[kind] > 1 else kind


@contextmanager
def fresh_names() -> Iterator[None]:
    """Number the names anew, so that each build of a network gives its layers the same ones."""
    token = _USES.set(Counter())
    try:
        yield
    finally:
        _USES.reset(token)


@contextmanager
def name_scope(name: str | None, kind: str) -> Iterator[None]:
    """Put `name`, or a unique one, before those that `scoped` gives, so that a block can repeat."""
    token = _PREFIX.set(f"{name or unique_name(kind)}_")
    try:
        yield
    finally:
        _PREFIX.reset(token)


def scoped(name: str) -> str:
    return _PREFIX.get() + name


def conv(
    x: Tensor,
    filters: int,
    kernel: Kernel,
    *,
    name: str,
    stride: int = 1,
    rate: int = 1,
    groups: int = 1,
    bias: bool = True,
    centred: bool = False,
    gain: bool = False,
) -> Tensor:
    """Convolve. `centred` pads both sides of a strided kernel alike, as Caffe and PyTorch do.

    `gain` marks a layer that reads pretrained features which nothing has normalised.
    """
    padding = "same"
    if centred and stride > 1 and isinstance(kernel, int) and kernel > 1:
        x, padding = layers.ZeroPadding2D(kernel // 2, name=scoped(f"{name}_pad"))(x), "valid"
    plain = GainConv2D if gain else layers.Conv2D
    kind = GroupedConv2D if groups > 1 else AtrousConv2D if rate > 1 else plain
    return kind(
        filters,
        kernel,
        strides=stride,
        padding=padding,
        dilation_rate=rate,
        groups=groups,
        use_bias=bias,
        kernel_initializer="he_normal",
        name=scoped(name),
    )(x)


def batch_norm(x: Tensor, *, name: str, epsilon: float = 1e-5, gamma: float = 1.0) -> Tensor:
    start = keras.initializers.Constant(gamma)
    return BatchNorm(
        momentum=BATCH_NORM_MOMENTUM, epsilon=epsilon, gamma_initializer=start, name=scoped(name)
    )(x)


def relu(x: Tensor, *, name: str) -> Tensor:
    return layers.Activation("relu", name=scoped(name))(x)


def conv_relu(x: Tensor, filters: int, kernel: int, *, name: str, gain: bool = False) -> Tensor:
    return relu(conv(x, filters, kernel, name=name, gain=gain), name=f"{name}_relu")


def conv_bn(
    x: Tensor,
    filters: int,
    kernel: Kernel,
    *,
    name: str,
    stride: int = 1,
    rate: int = 1,
    centred: bool = False,
    gamma: float = 1.0,
) -> Tensor:
    x = conv(x, filters, kernel, name=name, stride=stride, rate=rate, bias=False, centred=centred)
    return batch_norm(x, name=f"{name}_bn", gamma=gamma)


def conv_bn_relu(
    x: Tensor,
    filters: int,
    kernel: int,
    *,
    name: str,
    stride: int = 1,
    rate: int = 1,
    centred: bool = False,
) -> Tensor:
    x = conv_bn(x, filters, kernel, name=name, stride=stride, rate=rate, centred=centred)
    return relu(x, name=f"{name}_relu")


def classifier(
    x: Tensor, filters: int, kernel: int = 1, *, name: str, spread: float = 0.01, gain: bool = False
) -> Tensor:
    """Convolve to logits, from weights with the standard deviation `spread`."""
    start = keras.initializers.RandomNormal(stddev=spread)
    kind = GainConv2D if gain else layers.Conv2D
    return kind(filters, kernel, padding="same", kernel_initializer=start, name=scoped(name))(x)


def transposed(
    x: Tensor, filters: int, kernel: int, stride: int, *, name: str, bias: bool = True
) -> Tensor:
    return layers.Conv2DTranspose(
        filters, kernel, stride, padding="same", use_bias=bias, name=scoped(name)
    )(x)


def upsample(x: Tensor, factor: int, *, name: str) -> Tensor:
    return Upsample(factor, name=scoped(name))(x)


def max_pool(x: Tensor, *, name: str) -> Tensor:
    return layers.MaxPooling2D(2, name=scoped(name))(x)


def global_pool(x: Tensor, *, name: str) -> Tensor:
    return layers.GlobalAveragePooling2D(keepdims=True, name=scoped(name))(x)


def concat(parts: Sequence[Tensor], *, name: str) -> Tensor:
    return layers.Concatenate(name=scoped(name))(list(parts))


def add(parts: Sequence[Tensor], *, name: str) -> Tensor:
    return layers.Add(name=scoped(name))(list(parts))


def multiply(x: Tensor, weights: Tensor, *, name: str) -> Tensor:
    return layers.Multiply(name=scoped(name))([x, weights])
