"""The ONNX form of a model, and the check that it computes what Keras does."""

from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.saved.files import read_keras_metadata
from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.quantization import quantize_blocks
from rsseg_tf.saved.onnx_form.session import onnx_session
from rsseg_tf.saved.onnx_form.translation import translate_file, translate_model
from rsseg_tf.support.console import note
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.remote.remote_file import InputPath

TOLERANCE = 1e-3  # of the logits' range
# SegNet and ENet unpool where the maximum was, so a rounding error can move a few outputs.
AGREEING_SHARE = 0.98


def onnx_of(model: InputPath | Any, precision: str = "float32") -> bytes:
    """Return a .keras file, an .onnx file or a Keras model of our layers as ONNX.

    "int8" applies to the blocks of a transformer only.
    """
    proto = translate_model(model) if hasattr(model, "layers") else _of_file(model)
    if precision == "int8":
        quantize_blocks(proto)
    return bytes(proto.SerializeToString())


def _of_file(path: InputPath) -> onnx.ModelProto:
    try:
        if path.suffix == ".onnx":
            return onnx.load_model_from_string(path.read_bytes())
        return translate_file(path)
    except DecodeError as error:
        raise InputError(f"{path}: not a whole ONNX file ({first_line(error)})") from None
    except Untranslatable:
        note(f"converting {path} with tf2onnx, as it has layers that are not known here")
    from rsseg_tf.saved.onnx_form.tracing import trace

    network = load_on_cpu(path)
    try:
        proto = translate_model(network, trace)
    except Exception as error:  # TensorFlow and tf2onnx fail in many ways
        raise RunError(f"{path}: cannot be converted to ONNX ({first_line(error)})") from error
    check_against_keras(proto.SerializeToString(), network, path)
    return proto


def load_on_cpu(path: InputPath) -> Any:
    """A recent GPU multiplies in TF32, whose rounding alone would exceed the tolerance."""
    from rsseg_tf.saved.keras_file import load_model

    # isort: split
    import tensorflow as tf

    with tf.device("CPU"):
        return load_model(path)


def check_against_keras(content: bytes, network: Any, path: InputPath) -> None:
    """Fail unless an ONNX model gives the outputs of `network`, which was loaded from `path`."""
    import tensorflow as tf

    metadata = read_keras_metadata(path)
    side = -(-96 // metadata.stride) * metadata.stride
    sides = zip(network.input_shape, (1, side, side + metadata.stride, 0), strict=True)
    shape, spreads = [fixed or free for fixed, free in sides], [c.std for c in metadata.channels]
    x = np.random.default_rng(0).normal(metadata.means, spreads, shape).astype(np.float32)
    with tf.device("CPU"):
        expected = np.concatenate(tf.nest.flatten(network(x, training=False)), -1)
    try:
        error = np.abs(onnx_session(content, usable_cores(), None)(x) - expected)
    except Exception as failure:
        raise RunError(f"{path}: its ONNX form does not run ({first_line(failure)})") from failure
    if not (error <= TOLERANCE * np.ptp(expected) + 1e-6).mean() >= AGREEING_SHARE:
        raise RunError(f"{path}: its ONNX form differs from Keras by up to {error.max():.2g}")
