"""A model file as ONNX: translated, or else traced, and checked against Keras."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.inference.engines.runtimes import onnx_engine
from rsseg_tf.saved.card import Card
from rsseg_tf.saved.files import CARD_KEY, read_keras_card
from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.nodes import OPSET
from rsseg_tf.saved.onnx_form.transformer import write_blocks
from rsseg_tf.saved.onnx_form.translation import OUTPUTS, SIDES, translate_file
from rsseg_tf.support.console import note
from rsseg_tf.support.startup import muted_stderr

TOLERANCE = 1e-3  # of the logits' range
# SegNet and ENet unpool where the maximum was, so a rounding error can move a few outputs.
AGREEING_SHARE = 0.98


def onnx_of(source: Path) -> onnx.ModelProto:
    """Return a .keras or .onnx file as an ONNX model."""
    if source.suffix == ".onnx":
        try:
            return onnx.load_model_from_string(source.read_bytes())
        except DecodeError as error:
            raise InputError(f"{source}: not a whole ONNX file ({first_line(error)})") from None
    with suppress(Untranslatable):
        return translate_file(source)
    note(f"converting {source} for ONNX Runtime; this is done once")
    proto = _traced(network := _on_cpu(source), source)
    _verify(network, proto, source)
    return proto


def write_onnx(source: Path, draft: Path) -> Card:
    """Write the .keras file `source` as ONNX, with its card; fail unless the logits agree."""
    network = _on_cpu(source)
    try:
        proto = translate_file(source)
    except Untranslatable:
        proto = _traced(network, source)
    card = read_keras_card(source)
    # Other programs read the shapes, which are those of the input but for the channels.
    for value, channels in zip(proto.graph.output, (len(card.table), 1), strict=False):
        value.type.CopyFrom(proto.graph.input[0].type)
        value.type.tensor_type.shape.dim[3].dim_value = channels
    _verify(network, proto, source)
    proto.metadata_props.add(key=CARD_KEY, value=card.model_dump_json())
    draft.write_bytes(proto.SerializeToString())
    return card


def _on_cpu(source: Path) -> Any:
    """A recent GPU multiplies in TF32, whose rounding alone would exceed the tolerance."""
    from rsseg_tf.saved.keras_file import load_model

    # isort: split
    import tensorflow as tf

    with tf.device("CPU"):
        return load_model(source)


def _verify(network: Any, proto: onnx.ModelProto, source: Path) -> None:
    import tensorflow as tf

    with tf.device("CPU"):
        _check(network, read_keras_card(source), proto.SerializeToString(), source)


def _traced(network: Any, source: object) -> Any:
    from unittest.mock import patch

    import tensorflow as tf

    from rsseg_tf.models.layers import transformer
    from rsseg_tf.models.layers.convolution import forward_only
    from rsseg_tf.models.layers.resampling import Upsample

    factors = {path: layer.factor for path, layer in _by_path(network, Upsample).items()}
    blocks = _by_path(network, transformer.TransformerBlock)
    signature = [tf.TensorSpec(network.input_shape, tf.float32, name="image")]
    function = tf.function(
        lambda x: dict(zip(OUTPUTS, tf.nest.flatten(network(x, training=False)), strict=False)),
        signature,
        autograph=False,
    )
    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    try:
        with forward_only(exporting=True), muted_stderr():
            from tf2onnx import convert, optimizer

            # By default it copies the graph with its weights before each of some 60 passes, so as
            # to undo one that fails. For ResNet-101 those copies take over 20 GB.
            passes = partial(_in_place, optimizer.optimize_graph, factors)
            with patch.object(optimizer, "optimize_graph", passes):
                proto, _ = convert.from_function(function, signature, opset=OPSET)
        weights = {path: layer.weights for path, layer in blocks.items()}
        write_blocks(proto.graph, weights)
    except Exception as error:
        raise RunError(f"{source}: cannot be converted to ONNX ({first_line(error)})") from error
    for value in (*proto.graph.input, *proto.graph.output):
        for dimension, name in zip(value.type.tensor_type.shape.dim, SIDES, strict=False):
            if not dimension.dim_value:
                dimension.dim_param = name
    return proto


def _in_place(
    optimize: Callable[..., Any], factors: dict[str, int], graph: Any, *_: Any, **options: Any
) -> Any:
    _resize_by_factors(graph, factors)
    return optimize(graph, **options | {"catch_errors": False})


def _by_path(network: Any, kind: type[Any]) -> dict[str, Any]:
    """Return the layers of one kind, by their paths among the graph's names."""
    if isinstance(network, kind):
        return {network.name: network}
    return {
        f"{network.name}/{path}": found
        for layer in getattr(network, "layers", ())
        for path, found in _by_path(layer, kind).items()
    }


def _resize_by_factors(graph: Any, factors: dict[str, int]) -> None:
    """ONNX Runtime leaves its fast layout for a resize to a computed size, but not by a factor."""
    for node in [node for node in graph.get_nodes() if node.type == "Resize"]:
        # The transpose that follows it has kept the name of TensorFlow's op.
        path = graph.find_output_consumers(node.output[0])[0].name.rsplit("/", 2)[0]
        if factor := factors.get(path):
            scales = graph.make_const(
                f"{node.name}_scales", np.array([1, 1, factor, factor], np.float32)
            )
            graph.replace_inputs(node, [*node.input[:2], scales.output[0]])


def _check(network: Any, card: Card, content: bytes, source: Path) -> None:
    side = -(-96 // card.stride) * card.stride
    shape = [
        fixed or free
        for fixed, free in zip(network.input_shape, (1, side, side + card.stride, 0), strict=True)
    ]
    spreads = [channel.std for channel in card.channels]
    x = np.random.default_rng(0).normal(card.means, spreads, shape).astype(np.float32)
    outputs = network(x, training=False)
    expected = np.concatenate(outputs, -1) if card.rim else outputs.numpy()
    try:
        error = np.abs(onnx_engine(content, None).run(x) - expected)
    except Exception as failure:
        raise RunError(f"{source}: its ONNX form does not run ({first_line(failure)})") from failure
    if not (error <= TOLERANCE * np.ptp(expected) + 1e-6).mean() >= AGREEING_SHARE:
        raise RunError(f"{source}: its ONNX form differs from Keras by up to {error.max():.2g}")
