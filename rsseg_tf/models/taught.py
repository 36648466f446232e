"""The model that `teach` saves: a `KernelHead` on frozen features."""

from collections.abc import Callable, Mapping, Sequence

import keras
import numpy as np

from rsseg_tf.models.backbones.dinov2 import dinov2
from rsseg_tf.models.graph_builder import GraphBuilder
from rsseg_tf.models.layers.inputs import Channels, SizeCheck
from rsseg_tf.models.layers.kernel_head import KernelHead

ENCODER = "taught_encoder"


def token_encoder(name: str, weights: str, taps: Sequence[int], patch: int) -> keras.Model:
    """Return a DINOv2 from colours in 0 to 255 to its grid of tokens, one for `patch` pixels."""
    graph = GraphBuilder(1, 3, stride=patch, weights=weights)
    _, grid = dinov2(graph.backbone_input(name), name, taps, patch)
    encoder = graph.load_pretrained(keras.Model(graph.input, grid, name=ENCODER))
    encoder.trainable = False
    return encoder


def taught_model(
    start: keras.Model,
    corrects: bool,
    encoder: Callable[[], keras.Model] | None,
    colours: tuple[Sequence[int], Sequence[float], Sequence[float]],
    stride: int,
    head: KernelHead,
    weights: Mapping[str, np.ndarray],
) -> keras.Model:
    """Put `head` after `start`: a saved model that it `corrects`, or only the first layer of one.

    A model that was taught before has the encoder already, and shares it.
    """
    number = sum(isinstance(layer, KernelHead) for layer in start.layers)
    image = start.get_layer("normalise").output
    inputs = {"image": SizeCheck(stride, name=f"taught_size{number}")(image)}
    if encoder and any(layer.name == ENCODER for layer in start.layers):
        inputs["tokens"] = start.get_layer("taught_tokens").output
    elif encoder:
        tokens = encoder()(Channels(*colours, name="taught_colours")(image))
        inputs["tokens"] = keras.layers.Identity(name="taught_tokens")(tokens)
    logits, *rims = start.outputs
    head.name = f"taught_head{number}"
    logits = head(inputs | ({"prior": logits} if corrects else {}))
    head.set_weights(list(weights.values()))
    return keras.Model(start.input, [logits, *rims] if rims else logits, name="taught_model")
