"""A hash of the user's own code in a training, by which a changed plugin is told."""

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError
from rsseg_tf.losses import CROSS_ENTROPY, summed_loss
from rsseg_tf.models.heads import head_weights_of
from rsseg_tf.models.registry import is_registered
from rsseg_tf.saved.digest import graph_digest
from rsseg_tf.support.digest import digest_of
from rsseg_tf.training.devices.memory_budget import ChannelCounts, build_for
from rsseg_tf.training.recipe import Recipe


def code_digest(recipe: Recipe, counts: ChannelCounts) -> str | None:
    """Return a hash of what a recipe's registered network and loss compute, if it has either."""
    parts = list[object]()
    if is_registered(recipe.model):
        try:  # without the tile where it can be, as that may still be `auto`
            network = build_for(recipe, counts, None, heads=True)
        except InputError:
            network = build_for(recipe, counts, recipe.tile, heads=True)
        image = tf.TensorSpec(network.input_shape)
        parts.append(graph_digest(lambda x: (network(x, training=True), network.losses), image))
        parts.append([weight.trainable for weight in network.weights])
        origin = dict(getattr(network, "weights_origin", ()))
        parts += [head_weights_of(network), origin.get("sha256")]
        settings = (value for layer in network._flatten_layers() for value in vars(layer).values())
        parts += [
            (type(own).__name__, repr(own.get_config()))
            for own in settings
            if isinstance(own, keras.Initializer)
        ]
    if (name := recipe.loss.function) != CROSS_ENTROPY:
        shape = (2, 32, 32)
        specs = tf.TensorSpec(shape, tf.uint8), tf.TensorSpec((*shape, counts.classes))
        ones = np.ones(counts.classes, np.float32)
        parts.append(graph_digest(lambda y, z: summed_loss(y, z, ones, None, name), *specs))
    return digest_of(*parts) if parts else None
