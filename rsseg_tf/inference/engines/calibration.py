"""A model whose convolutions have 8 bits, in ranges that are measured on some tiles."""

import logging
import re
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization

from rsseg_tf.errors import RunError
from rsseg_tf.inference.engines.runtimes import onnx_engine
from rsseg_tf.saved.card import Card
from rsseg_tf.support.console import note

LEAST_AGREEMENT = 0.9


class _Feed(quantization.CalibrationDataReader):
    def __init__(self, tiles: list[np.ndarray]) -> None:
        self._tiles = iter(tiles)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(({"image": tile} for tile in self._tiles), None)


def _products_with_weights(graph: onnx.GraphProto) -> list[str]:
    """Return the matrix products of a transformer's blocks, whose range is taken as they run."""
    weights = {value.name for value in graph.initializer}
    products = (node for node in graph.node if node.op_type in ("MatMul", "Gemm"))
    return [
        node.name for node in products if "/dino_block" in node.name and node.input[1] in weights
    ]


def quantize(path: Path, card: Card, tiles: list[np.ndarray], advice: str) -> None:
    """Replace the float model at `path`, if the 8-bit one labels other tiles much as it does.

    Every other one of the (1, H, W, channels) `tiles` is calibrated on.
    """
    others = tiles[1::2] or tiles

    def labels() -> np.ndarray:
        engine = onnx_engine(path, tiles[0].shape[1])
        return np.stack([engine.run(tile)[..., : len(card.table)].argmax(-1) for tile in others])

    before, model = labels(), onnx.load(path, "protobuf")
    # Raw pixel values and their normalisation stay floats, as 16 bits do not fit into 8.
    raw = [node.name for node in model.graph.node if "/normalise/" in node.name]
    raw += [node.name for node in model.graph.node if re.search("/join_rims|/taught_", node.name)]
    # A transformer's few large channels leave a fixed range no room for the others.
    raw += [node.name for node in model.graph.node if "/dino_" in node.name]
    logging.disable(logging.WARNING)
    # By its name and with an extension: before 1.21, the library takes no loaded model.
    onnx.save(model, source := path.with_name("float.onnx"))
    try:
        with redirect_stdout(StringIO()):
            quantization.quantize_static(
                source,
                result := path.with_name("int8.onnx"),
                _Feed(tiles[::2]),
                per_channel=True,
                activation_type=quantization.QuantType.QUInt8,
                nodes_to_exclude=raw,
            )
            if products := _products_with_weights(model.graph):
                quantization.quantize_dynamic(
                    result, result, ["MatMul"], True, reduce_range=True, nodes_to_quantize=products
                )
    finally:
        logging.disable(logging.NOTSET)
    result.replace(path)
    agreement = float((labels() == before).mean())
    if agreement < LEAST_AGREEMENT:
        raise RunError(f"the 8-bit model agrees on only {agreement:.1%} of the pixels; {advice}")
    note(
        f"the 8-bit model agrees with the float one on {agreement:.2%} of the pixels of "
        f"{len(others)} tiles"
    )
