"""The optimizers that a recipe can name."""

import math
from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.losses import sum_over_replicas
from rsseg_tf.training.recipe import Optimizer

_KERNELS = ("kernel", "depthwise_kernel", "pointwise_kernel")
# The shorter side of a matrix that Muon takes. Below are classifiers and depthwise kernels. The
# update costs 10 multiply-adds for each weight and unit of that side, which above outweighs a step.
_SIDES = range(16, 513)


class _WithL2(keras.optimizers.Optimizer):
    """Adds `l2` times each kernel to its gradient, as the papers' frameworks do.

    Keras's own `weight_decay` bypasses momentum, which makes it about 10 times weaker.
    """

    def __init__(self, *args: Any, l2: float = 0.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.l2 = l2

    def apply(self, grads: list[Any], trainable_variables: Any = None) -> None:
        if self.l2:
            # The replicas' gradients are added up after this.
            decay = self.scale_loss(self.l2 / tf.distribute.get_strategy().num_replicas_in_sync)
            grads = [
                own + decay * weight.value if own is not None and weight.name in _KERNELS else own
                for own, weight in zip(
                    grads, trainable_variables or self._trainable_variables, strict=True
                )
            ]
        super().apply(grads, trainable_variables)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "l2": self.l2}


class _DecayingKernels(keras.optimizers.Optimizer):
    """Spares the other weights its decay, also once it is loaded: Keras does not store that."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.exclude_from_weight_decay(var_names=["bias", "gamma", "beta", "alpha"])


@keras.saving.register_keras_serializable("rsseg_tf")
class L2Adam(_WithL2, keras.optimizers.Adam):
    """Adam with L2 decay."""


@keras.saving.register_keras_serializable("rsseg_tf")
class KernelAdamW(_DecayingKernels, keras.optimizers.AdamW):
    """AdamW that decays neither biases nor normalisation."""


@keras.saving.register_keras_serializable("rsseg_tf")
class MomentumSGD(_WithL2, keras.optimizers.SGD):
    """SGD as TensorFlow 1 and PyTorch have it, and so the papers: the velocity sums gradients.

    Keras's sums them times their steps' rates, so that it lags behind a schedule.
    """

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        if self.momentum:
            velocity = self.momentums[self._get_variable_index(variable)]
            gradient = self.momentum * velocity + gradient
            self.assign(velocity, gradient)
        self.assign_sub(variable, learning_rate * gradient)


class SharedLossScale(keras.optimizers.LossScaleOptimizer):
    """Skip a step on every device when the gradients of any have overflowed.

    Keras asks only the first, and does so before the devices' gradients are added up.
    """

    def apply(self, grads: list[tf.Tensor], trainable_variables: Any = None) -> None:
        overflows = sum_over_replicas(tf.cast(~self.check_finite(grads), tf.float32))
        first = tf.where(overflows > 0, math.nan, grads[0])
        super().apply([first, *grads[1:]], trainable_variables)


@keras.saving.register_keras_serializable("rsseg_tf")
class ConvolutionMuon(_DecayingKernels, keras.optimizers.Muon):
    """Keras's Muon takes only matrices; this one sees a kernel as (taps x inputs, outputs)."""

    def _should_use_adamw(self, variable: Any) -> bool:
        return len(variable.shape) < 2 or min(_matrix_shape(variable)) not in _SIDES

    def zeropower_via_newtonschulz5(self, x: tf.Tensor, steps: int) -> tf.Tensor:
        matrix = tf.reshape(x, _matrix_shape(x))
        return tf.reshape(super().zeropower_via_newtonschulz5(matrix, steps), x.shape)

    def lr_adjust(self, x: tf.Tensor) -> tf.Tensor:
        """Give the update the size of a usual AdamW update, so that both take the same rates."""
        return x * (self.rms_rate * math.sqrt(max(_matrix_shape(x))))


@keras.saving.register_keras_serializable("rsseg_tf")
class GramMuon(ConvolutionMuon):
    """The same update in a third of the work, by iterating on the small matrix XᵀX.

    Each step multiplies X by a polynomial of XᵀX, so X is needed only for their product.
    It needs true float32: the rounding of TF32 makes eigenvalues negative, and those then explode.
    """

    def zeropower_via_newtonschulz5(self, x: tf.Tensor, steps: int) -> tf.Tensor:
        matrix = tf.reshape(x, _matrix_shape(x))
        tall = matrix.shape[0] >= matrix.shape[1]
        gram = tf.matmul(matrix, matrix, transpose_a=tall, transpose_b=not tall)
        norm = tf.sqrt(tf.linalg.trace(gram)) + 1e-7
        gram, identity = gram / norm**2, tf.eye(gram.shape[0])
        product = identity / norm
        for _ in range(steps):
            factor = self.muon_a * identity + (self.muon_b * identity + self.muon_c * gram) @ gram
            product, gram = product @ factor, factor @ gram @ factor
        return tf.reshape(matrix @ product if tall else tf.transpose(product) @ matrix, x.shape)


def _matrix_shape(kernel: Any) -> tuple[int, int]:
    return math.prod(kernel.shape[:-1]), kernel.shape[-1]


def _may_use_tf32() -> bool:
    """Cards from Ampere on round the factors of a float32 product to 10 bits, by default."""
    enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    return bool(enabled and tf.config.list_logical_devices("GPU"))


def make_optimizer(
    settings: Optimizer, gram_muon: bool = False, schedule: Any = None
) -> keras.optimizers.Optimizer:
    """With `gram_muon`, Muon is `GramMuon` on the devices that can run it."""
    rate, momentum, decay = schedule or settings.lr, settings.momentum, settings.weight_decay
    if settings.name == "sgd":
        return MomentumSGD(rate, momentum, l2=decay)
    if settings.name == "adam":
        return L2Adam(rate, beta_1=momentum, epsilon=1e-8, l2=decay)
    if settings.name == "adamw":
        return KernelAdamW(rate, decay, beta_1=momentum)
    return (GramMuon if gram_muon and not _may_use_tf32() else ConvolutionMuon)(
        rate, momentum=momentum, adam_beta_1=momentum, weight_decay=decay, adam_weight_decay=decay
    )
