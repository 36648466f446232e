"""The layer of a saved model that parts its heat maps from its classes of area."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.raster.classes import NEVER


@keras.saving.register_keras_serializable("rsseg_tf")
class SplitHeat(keras.layers.Layer):
    """A network's channel for a class of `points` is the logit of that class's heat map.

    It returns the logits, in which such a class is never likely, and those of the heat maps.
    """

    def __init__(self, points: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.points = tuple(points)

    def call(self, x: tf.Tensor) -> list[tf.Tensor]:
        offsets = NEVER * np.isin(np.arange(x.shape[-1]), self.points)
        return [x + tf.constant(offsets, x.dtype), tf.gather(x, self.points, axis=-1)]

    def compute_output_shape(self, shape: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        return [shape, (*shape[:3], len(self.points))]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "points": list(self.points)}
