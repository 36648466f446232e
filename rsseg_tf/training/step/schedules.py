"""The learning rate at each step."""

import math
from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.training.recipe import Recipe, Schedule


def epoch_length(recipe: Recipe, steps: int, tiles_per_epoch: int) -> float:
    """Return the steps that the schedule counts as an epoch.

    Where `steps` replaces a recipe's `epochs`, the whole schedule is fitted into those steps.
    """
    true = tiles_per_epoch / recipe.batch_size
    if recipe.epochs is None or abs(steps - recipe.epochs * true) < 1:
        return true
    return steps / recipe.epochs


def learning_rate(
    schedule: Schedule, peak: float, step: int, steps: int, steps_per_epoch: float
) -> float:
    """Return the rate for `step`, counted from 0, of `steps`."""
    warm = round(schedule.warmup * steps)
    if step < warm:
        return peak * (step + 1) / warm
    if schedule.name == "step":
        return peak * schedule.factor ** int(step / (schedule.every_epochs * steps_per_epoch))
    done = (step - warm) / max(1, steps - warm)
    share = {
        "constant": 1.0,
        "poly": (1 - done) ** schedule.power,
        "cosine": (1 + math.cos(math.pi * done)) / 2,
    }[schedule.name]
    return schedule.final_lr + (peak - schedule.final_lr) * share


@keras.saving.register_keras_serializable("rsseg_tf")
class RecipeSchedule(keras.optimizers.schedules.LearningRateSchedule):
    """`learning_rate` in TensorFlow's operations, for `fit`. After its last step it stays."""

    def __init__(
        self, schedule: Mapping[str, Any], peak: float, steps: int, steps_per_epoch: float
    ) -> None:
        self.schedule, self.peak = Schedule(**schedule), peak
        self.steps, self.steps_per_epoch = steps, steps_per_epoch

    def __call__(self, step: Any) -> tf.Tensor:
        own, warm = self.schedule, round(self.schedule.warmup * self.steps)
        step = tf.minimum(tf.cast(tf.convert_to_tensor(step), tf.float64), self.steps - 1)
        done = tf.maximum(step - warm, 0) / max(1, self.steps - warm)
        if own.name == "step":
            falls = tf.floor(step / (own.every_epochs * self.steps_per_epoch))
            rate = self.peak * own.factor**falls
        else:
            share = {
                "constant": tf.ones_like(done),
                "poly": (1 - done) ** own.power,
                "cosine": (1 + tf.cos(math.pi * done)) / 2,
            }[own.name]
            rate = own.final_lr + (self.peak - own.final_lr) * share
        rising = self.peak * (step + 1) / max(1, warm)
        return tf.cast(tf.where(step < warm, rising, rate), tf.float32)

    def get_config(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("peak", "steps", "steps_per_epoch")}
        return {"schedule": self.schedule.model_dump(), **own}
