"""A network's size and work, counted from its graph."""

import math

import keras
from keras import layers

from rsseg_tf.errors import InputError


def count_parameters(model: keras.Model) -> int:
    """Count the trainable weights; BatchNorm's moving statistics are not among them."""
    return sum(math.prod(weight.shape) for weight in model.trainable_weights)


def count_multiply_adds(model: keras.Model) -> int:
    """Count the multiply-adds of the convolutions on one tile, for a model built with `size=`."""
    if None in model.input_shape[1:3]:
        raise InputError("multiply-adds depend on the input size: build the model with size=")
    total = 0
    for layer in model.layers:
        if isinstance(layer, layers.Conv2DTranspose):
            positions = layer.input.shape[1:3]
        elif isinstance(layer, layers.Conv2D | layers.DepthwiseConv2D):
            positions = layer.output.shape[1:3]
        else:
            continue
        total += math.prod(positions) * math.prod(layer.kernel.shape)
    return total
