"""A network cut in two behind its frozen encoder, whose features can then be kept."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.models.layers.transformer import TokenGrid
from rsseg_tf.saved.onnx_form.conversion import onnx_of
from rsseg_tf.saved.onnx_form.session import onnx_session
from rsseg_tf.support.parallel import ordered_map, usable_cores


class SplitNetwork:
    """`trainable` goes from normalised tiles and their frozen features to the network's outputs.

    With `in_8_bits`, ONNX Runtime computes those features, as it will for `predict`.
    """

    def __init__(
        self, network: keras.Model, grid: Any, normalise: keras.Layer, in_8_bits: bool
    ) -> None:
        self.trainable = keras.Model([network.input, grid], network.output)
        self._encoder = keras.Model(network.input, grid, name="encoder")
        self._normalise, self._in_8_bits = normalise, in_8_bits

    @cached_property
    def _encode(self) -> Callable[[np.ndarray], np.ndarray]:
        """Not before its first use, when the weights of a checkpoint have arrived."""
        if not self._in_8_bits:
            traced = tf.function(lambda x: self._encoder(self._normalise(x)), autograph=False)
            return lambda images: traced(images).numpy()
        run = onnx_session(onnx_of(self._encoder, "int8"), 1, None)
        mean, std = np.array([self._normalise.mean, self._normalise.std], np.float32)
        # A tile at a time on one core, so its features depend on nothing else.
        return lambda images: np.concatenate(
            list(ordered_map(run, ((images - mean) / std)[:, None], usable_cores()))
        )

    def prepare(self, images: np.ndarray, labels: np.ndarray) -> Any:
        return (images, self._encode(images)), labels


def split_at_encoder(
    network: keras.Model, normalise: keras.Layer, in_8_bits: bool = False
) -> SplitNetwork | None:
    """Only a transformer is costly enough to be worth it."""
    grids = [layer.output for layer in network.layers if isinstance(layer, TokenGrid)]
    if not grids or keras.Model(network.input, grids[0]).trainable_weights:
        return None
    return SplitNetwork(network, grids[0], normalise, in_8_bits)
