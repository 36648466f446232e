"""A network cut in two behind its frozen encoder, whose features can then be kept."""

from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.models.layers.transformer import TokenGrid


class Halves(NamedTuple):
    encode: Any  # from raw tiles to the frozen features
    learner: keras.Model  # from normalised tiles and those features to the network's outputs

    def prepare(self, images: np.ndarray, labels: np.ndarray) -> Any:
        return (images, self.encode(images).numpy()), labels


def halves_of(network: keras.Model, normalise: keras.Layer) -> Halves | None:
    """Only a transformer is costly enough to be worth it."""
    grids = [layer.output for layer in network.layers if isinstance(layer, TokenGrid)]
    if not grids:
        return None
    encoder = keras.Model(network.input, grids[0])
    return Halves(
        tf.function(lambda images: encoder(normalise(images)), autograph=False),
        keras.Model([network.input, grids[0]], network.output),
    )
