"""A network with other people's layers as an ONNX graph, by way of TensorFlow and tf2onnx."""

import logging
import os

from rsseg_tf.models.layers.convolution import forward_only  # first, to load TensorFlow quietly

# isort: split
import keras
import onnx
import tensorflow as tf

from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.nodes import OPSET
from rsseg_tf.support.startup import muted_stderr


def trace(network: keras.Model) -> onnx.GraphProto:
    """Its input and its outputs are (N, H, W, C)."""
    if len(network.inputs) > 1 or any(x.ndim != 4 for x in (*network.inputs, *network.outputs)):
        raise Untranslatable(f"{network.name} does not map one image to others")
    signature = [tf.TensorSpec(network.inputs[0].shape, tf.float32, name="image")]
    function = tf.function(
        lambda x: tf.nest.flatten(network(x, training=False)), signature, autograph=False
    )
    # Otherwise it copies the graph with its weights before each of some 60 passes, so as to undo
    # one that fails. For ResNet-101 those copies take over 20 GB.
    os.environ.setdefault("TF2ONNX_CATCH_ERRORS", "FALSE")
    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    with forward_only(), muted_stderr():
        from tf2onnx import convert

        proto, _ = convert.from_function(function, signature, opset=OPSET)
    return proto.graph
