"""`export`: a model as one ONNX file, with its normalisation and class table inside."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

import rsseg_tf
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.inference.card import Card, model_file, read_keras_card
from rsseg_tf.inference.engines import CARD_KEY, onnx_engine
from rsseg_tf.outputs import StrPath, as_path, atomic, check_output
from rsseg_tf.startup import muted_stderr

OPSET = 17
TOLERANCE = 1e-3  # of the logits' range
# SegNet and ENet unpool where the maximum was, so a rounding error can move a few outputs.
AGREEING_SHARE = 0.98


def export(
    model: StrPath, out: StrPath, *, int8: StrPath | Dataset | None = None, overwrite: bool = False
) -> Path:
    """Write a run's model as ONNX. The file is kept only if it gives Keras's logits.

    Its input is float32 (batch, height, width, channels) raw values, with nodata replaced by the
    channel's mean. The card is JSON in the metadata, under "rsseg_tf".

    `int8` is a dataset on whose training tiles to calibrate an 8-bit model.
    """
    source, target = model_file(model), as_path(out)
    if target.suffix != ".onnx":
        raise InputError(f"{target}: the name must end in .onnx")
    check_output(target, [source], overwrite)
    dataset = None if int8 is None else load_dataset(int8)
    network, card = rsseg_tf.load_model(source), read_keras_card(source)
    proto = _convert(network, source)
    proto.metadata_props.add(key=CARD_KEY, value=card.model_dump_json())
    with atomic(target) as draft:
        draft.write_bytes(proto.SerializeToString())
        del proto
        _check(network, card, draft, source)
        if dataset is not None:
            from rsseg_tf.inference.quantization import quantize

            quantize(draft, card, dataset)
    return target


def _convert(network: Any, source: Path) -> Any:
    import tensorflow as tf

    from rsseg_tf.models.layers.convolution import forward_only

    signature = [tf.TensorSpec(network.input_shape, tf.float32, name="image")]
    function = tf.function(
        lambda x: {"logits": network(x, training=False)}, signature, autograph=False
    )
    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    try:
        with forward_only(), muted_stderr():
            import tf2onnx

            proto, _ = tf2onnx.convert.from_function(function, signature, opset=OPSET)
    except Exception as error:
        raise RunError(f"{source}: cannot be converted to ONNX ({first_line(error)})") from error
    for value in (*proto.graph.input, *proto.graph.output):
        for dimension, name in zip(
            value.type.tensor_type.shape.dim, ("batch", "height", "width"), strict=False
        ):
            if not dimension.dim_value:
                dimension.dim_param = name
    return proto


def _check(network: Any, card: Card, draft: Path, source: Path) -> None:
    side = -(-96 // card.stride) * card.stride
    shape = [
        fixed or free
        for fixed, free in zip(network.input_shape, (1, side, side + card.stride, 0), strict=True)
    ]
    spreads = [channel.std for channel in card.channels]
    x = np.random.default_rng(0).normal(card.means, spreads, shape).astype(np.float32)
    expected = network(x, training=False).numpy()
    try:
        error = np.abs(onnx_engine(draft, None).run(x) - expected)
    except Exception as failure:
        raise RunError(f"{source}: its ONNX form does not run ({first_line(failure)})") from failure
    if not (error <= TOLERANCE * np.ptp(expected) + 1e-6).mean() >= AGREEING_SHARE:
        raise RunError(f"{source}: its ONNX form differs from Keras by up to {error.max():.2g}")
