"""A model whose convolutions have 8 bits, in ranges that are measured on some tiles."""

import logging
import re
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx

from rsseg_tf.inference.engines.runtimes import CalibrationTile, onnx_engine
from rsseg_tf.saved.onnx_form.runtime import load_quantization


class _Feed:
    """What the library takes as a `CalibrationDataReader`."""

    def __init__(self, tiles: Sequence[CalibrationTile]) -> None:
        self._tiles = iter(tiles)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(({"image": tile.x} for tile in self._tiles), None)


def _products_with_weights(graph: onnx.GraphProto) -> list[str]:
    """Return the matrix products of a transformer's blocks, whose range is taken as they run."""
    weights = {value.name for value in graph.initializer}
    products = (node for node in graph.node if node.op_type in ("MatMul", "Gemm"))
    return [
        node.name for node in products if "/dino_block" in node.name and node.input[1] in weights
    ]


def quantize(content: bytes, tiles: Sequence[CalibrationTile]) -> bytes:
    """Return a float32 ONNX model in 8 bits.

    Its weights take only 7 of them. Without VNNI, a processor adds two products of a weight and a
    byte in 16 bits, which would otherwise saturate. So the model is right on any processor.
    """
    graph, quantization = onnx.load_model_from_string(content).graph, load_quantization()
    # Raw pixel values and their normalisation stay floats, as 16 bits do not fit into 8.
    raw = [node.name for node in graph.node if "/normalise/" in node.name]
    raw += [node.name for node in graph.node if re.search("/join_rims|/heat/|/taught_", node.name)]
    # A transformer's few large channels leave a fixed range no room for the others.
    raw += [node.name for node in graph.node if "/dino_" in node.name]
    logging.disable(logging.WARNING)
    try:
        with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
            # By its name and with an extension: before 1.21, the library takes no loaded model.
            (source := Path(folder, "float.onnx")).write_bytes(content)
            quantization.quantize_static(
                source,
                result := Path(folder, "int8.onnx"),
                _Feed(tiles),
                per_channel=True,
                reduce_range=True,
                activation_type=quantization.QuantType.QUInt8,
                nodes_to_exclude=raw,
            )
            if products := _products_with_weights(graph):
                quantization.quantize_dynamic(
                    result, result, ["MatMul"], True, reduce_range=True, nodes_to_quantize=products
                )
            return result.read_bytes()
    finally:
        logging.disable(logging.NOTSET)


def agreement(first: bytes, second: bytes, classes: int, tiles: Sequence[CalibrationTile]) -> float:
    """Return the share of the pixels with data to which two ONNX models give the same class."""

    def labels(content: bytes) -> np.ndarray:
        run = onnx_engine(content, tiles[0].x.shape[1]).run
        return np.concatenate([run(x)[0, valid, :classes].argmax(-1) for x, valid in tiles])

    return float((labels(first) == labels(second)).mean())
