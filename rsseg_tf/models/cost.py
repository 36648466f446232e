"""A network's size and work, counted from its graph."""

import math

import keras
from keras import layers

from rsseg_tf.errors import InputError
from rsseg_tf.models.layers.resampling import BinPool, PoolWithPositions
from rsseg_tf.models.layers.transformer import PatchTokens, TransformerBlock

_CONVOLUTIONS = layers.Conv2D | layers.DepthwiseConv2D | layers.Conv2DTranspose
_PER_VALUE = (
    layers.BatchNormalization | layers.LayerNormalization | layers.GroupNormalization | layers.PReLU
)


def count_parameters(model: keras.Model) -> int:
    """Count the trainable weights; BatchNorm's moving statistics are not among them."""
    return sum(math.prod(weight.shape) for weight in model.trainable_weights)


def has_batch_norm(model: keras.Model) -> bool:
    return any(isinstance(layer, layers.BatchNormalization) for layer in model._flatten_layers())


def _is_stock(operation: keras.Operation) -> bool:
    """Whether it is a layer of Keras or ours that is called once, with a known shape."""
    known = type(operation).__module__.startswith(("keras.src.layers.", "rsseg_tf."))
    outputs = keras.tree.flatten(operation.output)
    is_sized = all(None not in x.shape[1:] for x in outputs)
    return known and is_sized and len(operation._inbound_nodes) == 1


def shows_work(model: keras.Model) -> bool:
    """Whether `count_multiply_adds` knows every layer of `model` that has weights."""
    kinds = _CONVOLUTIONS | _PER_VALUE | PatchTokens | TransformerBlock
    return all(_is_stock(own) and isinstance(own, kinds) for own in model.layers if own.weights)


def shows_receptive_field(model: keras.Model) -> bool:
    """Whether `receptive_field` knows how far each step of `model` reaches."""
    ranks = {len(x.shape) for own in model.operations for x in keras.tree.flatten(own.output)}
    return shows_work(model) and ranks == {4} and all(map(_is_stock, model.operations))


def count_multiply_adds(model: keras.Model) -> int:
    """Count the multiply-adds of convolutions and attention in a model built with `size=`."""
    if None in model.input_shape[1:3]:
        raise InputError("multiply-adds depend on the input size: build the model with size=")
    total = 0
    for layer in model.layers:
        if isinstance(layer, PatchTokens):
            total += (layer.output.shape[1] - 1) * math.prod(layer.embedding[0].shape)
        elif isinstance(layer, TransformerBlock):
            count, width = layer.output.shape[1:]
            total += count * width * (12 * width + 2 * count)
        if isinstance(layer, layers.Conv2DTranspose):
            positions = layer.input.shape[1:3]
        elif isinstance(layer, layers.Conv2D | layers.DepthwiseConv2D):
            positions = layer.output.shape[1:3]
        else:
            continue
        total += math.prod(positions) * math.prod(layer.kernel.shape)
    return total


def receptive_field(model: keras.Model) -> int | None:
    """Return the side in pixels of the largest patch that a feature sees before any upsampling.

    This is the figure of Pan et al., Table 8. None means that the network pools over its whole
    input. The model must be built with `size=`.
    """
    side = model.input_shape[1]
    if side is None:
        raise InputError("the receptive field is counted on a model that is built with size=")
    fields = {id(model.inputs[0]): 1}
    for operation in model.operations[1:]:
        inputs, outputs = map(keras.tree.flatten, (operation.input, operation.output))
        if isinstance(operation, layers.GlobalAveragePooling2D | BinPool | PatchTokens):
            return None
        grows = outputs[0].shape[1] >= 2 * inputs[0].shape[1]
        if not grows and all(id(x) in fields for x in inputs):
            kernel = getattr(operation, "kernel_size", getattr(operation, "pool_size", (1,)))[0]
            kernel = 2 if isinstance(operation, PoolWithPositions) else kernel
            reach = (kernel - 1) * getattr(operation, "dilation_rate", (1,))[0]
            stride = 2 ** round(math.log2(side / inputs[0].shape[1]))  # whatever padding it has
            field = max(fields[id(x)] for x in inputs) + reach * stride
            fields.update(dict.fromkeys(map(id, outputs), field))
    return max(fields.values())
