"""One optimizer step on any strategy: accumulating, recomputing, precision, XLA and L2 decay."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError
from rsseg_tf.losses import sum_over_replicas
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.schema import DINO
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.step.optimizers import SharedLossScale, make_optimizer
from rsseg_tf.training.step.recomputed_gradients import recomputed_gradients

Sums = tuple[tf.Tensor, list[tf.Tensor]]  # the loss and the gradients so far


@contextmanager
def precision_policy(recipe: Recipe) -> Iterator[None]:
    """Have the layers that are built meanwhile compute in the recipe's precision."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy(recipe.precision)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)


def loss_and_gradients(
    network: keras.Model,
    images: tf.Tensor | list[tf.Tensor],
    loss_of: Callable[[list[tf.Tensor]], tf.Tensor],
    recompute: bool,
    scale: Callable[[tf.Tensor], tf.Tensor] = lambda loss: loss,
    parts: int = 1,
) -> Sums:
    """Return the loss, and the gradients of its `scale` for the network's trainable variables.

    The losses that its layers add are shared among the `parts` of the global batch.
    """
    weights = [weight.value for weight in network.trainable_variables]
    if recompute:
        outputs, gradients = recomputed_gradients(network, images, lambda y: scale(loss_of(y)))
        loss = loss_of(outputs)
        if network.losses:
            raise InputError(
                f"{network.name}: has regularizers or add_loss, which `recompute` would leave "
                "out; use `accumulate`, or `optimizer.weight_decay` in their place"
            )
    else:
        with tf.GradientTape() as tape:
            loss = loss_of(tf.nest.flatten(network(images, training=True)))
            for own in network.losses:
                loss += tf.reduce_sum(tf.cast(own, tf.float32)) / parts
            scaled = scale(loss)
        gradients = tape.gradient(scaled, weights)
    # A subclassed model may hold weights that its output does not depend on.
    pairs = zip(gradients, weights, strict=True)
    return loss, [tf.zeros_like(w) if g is None else tf.convert_to_tensor(g) for g, w in pairs]


class TrainStep:
    """A network with its optimizer. Create it inside the strategy's scope.

    A `trainable` is the part of the network that has all its trainable weights. A batch may have a
    tuple in place of its images: those, and any other input of the trainable.
    """

    def __init__(
        self,
        strategy: tf.distribute.Strategy,
        network: keras.Model,
        normalise: Callable[[tf.Tensor], tf.Tensor],
        loss: StepLoss,
        recipe: Recipe,
        trainable: keras.Model | None = None,
    ) -> None:
        self.trainable = network if trainable is None else trainable
        self.strategy, self.network, self.normalise, self.loss = strategy, network, normalise, loss
        self.parts, self.recompute = recipe.accumulate, recipe.recompute
        self.optimizer = self._inner = make_optimizer(
            recipe.optimizer, recipe.precision != "float32" or recipe.model == DINO
        )
        if recipe.precision == "mixed_float16":
            self.optimizer = SharedLossScale(self._inner)
        self.optimizer.build(network.trainable_variables)
        self._gradients = self._plain_gradients
        if recipe.xla:
            self._gradients = tf.function(self._plain_gradients, jit_compile=True, autograph=False)
        self._gather = tf.function(self._gather_everywhere, autograph=False)
        self._finish = tf.function(self._finish_everywhere, autograph=False)

    def __call__(self, batch: Any, rate: float, stop: int = 0) -> tuple[float, int]:
        """Train on one global batch. Return its loss, and `stop` if any worker passed one."""
        sums = None
        for part in range(self.parts - 1):
            sums = self._gather(batch, tf.constant(part), sums)
        numbers = tf.constant([rate, stop], tf.float32)
        loss, stopping = self._finish(batch, sums, numbers).numpy()
        return float(loss), stop or int(stopping)

    @property
    def variables(self) -> list[keras.Variable]:
        """All the state that training has: weights, dropout seeds and the optimizer's slots."""
        return [*self.network.variables, *self.optimizer.variables]

    def read(self, variable: keras.Variable) -> np.ndarray:
        """Return the local copy of a variable, without a word to the other workers."""
        return np.array(self.strategy.experimental_local_results(variable.value)[0].numpy())

    def _gather_everywhere(self, batch: Any, part: tf.Tensor, sums: Sums | None) -> Sums:
        return self.strategy.run(self._add_part, (batch, part, sums))

    def _finish_everywhere(self, batch: Any, sums: Sums | None, numbers: tf.Tensor) -> tf.Tensor:
        self._inner.learning_rate = numbers[0]
        results = self.strategy.run(self._apply, (batch, sums, numbers[1]))
        return self.strategy.experimental_local_results(results)[0]

    def _add_part(self, batch: Any, part: tf.Tensor | int, sums: Sums | None) -> Sums:
        images, labels = batch
        valid = self.loss.count_valid(labels)
        if self.parts > 1:
            images, labels = tf.nest.map_structure(
                lambda x: tf.reshape(x, (self.parts, -1, *x.shape[1:]))[part], batch
            )
        new = self._gradients(images, labels, valid)
        return new if sums is None else tf.nest.map_structure(tf.add, sums, new)

    def _plain_gradients(self, inputs: Any, labels: tf.Tensor, valid: tf.Tensor) -> Sums:
        images, *features = tf.nest.flatten(inputs)
        loss, gradients = loss_and_gradients(
            self.trainable,
            [self.normalise(images), *features] if features else self.normalise(images),
            lambda outputs: self.loss(outputs, labels, valid),
            self.recompute,
            self.optimizer.scale_loss,
            self.parts * self.strategy.num_replicas_in_sync,
        )
        found = dict(zip(map(id, self.trainable.trainable_variables), gradients, strict=True))
        return loss, [found[id(weight)] for weight in self.network.trainable_variables]

    def _apply(self, batch: Any, sums: Sums | None, stop: tf.Tensor) -> tf.Tensor:
        loss, gradients = self._add_part(batch, self.parts - 1, sums)
        self.optimizer.apply(gradients, self.network.trainable_variables)
        return sum_over_replicas(tf.stack([loss, stop]))
