"""An exported model in the form that QGIS's Deepness plugin and GeoDeep take."""

import json
import math
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from scipy.special import softmax

from rsseg_tf.errors import InputError, RunError, listing
from rsseg_tf.inference.engines.runtimes import onnx_engine
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.remote.remote_file import InputPath

SIDE = 512  # of a tile, for a network that takes any
# GeoDeep shrinks by the whole number of times that an image's pixel fits into the model's. This
# keeps a pixel that is a little larger than in training from costing a whole factor.
LEEWAY = 1.05


def check_for_deepness(metadata: ModelMetadata, model: InputPath) -> None:
    """Both programs feed three bands of 8 bits, divided by 255."""
    lead = f"{model}: cannot be exported for Deepness and GeoDeep, which feed"
    if len(metadata.table.area_indices) < 2:
        raise InputError(f"{model}: only counts points, which those programs cannot read")
    if metadata.heights:
        raise InputError(
            f"{lead} no height, and it needs {listing(metadata.height_names)}; train with "
            "--set inputs.heights=[]"
        )
    if len(metadata.bands) != 3:
        raise InputError(
            f"{lead} three bands, and it needs {listing(metadata.band_names, 16)}; train with "
            "--set inputs.bands=[red,green,blue]"
        )
    for band in metadata.bands:
        # Those of `save_model` have only a guessed range, so their mean decides.
        if not (band.is_8_bit or (band.low < 0 < 2 < band.mean < 255 and band.std < 128)):
            raise InputError(
                f"{lead} 8-bit values, and its {band.name} runs from {band.low:g} to "
                f"{band.high:g}; train on 8-bit images"
            )


def _order(metadata: ModelMetadata, model: InputPath) -> list[int]:
    """Return, for each of the model's bands, where it is among those that the programs feed."""
    if sorted(name.lower() for name in metadata.band_names) == ["blue", "green", "red"]:
        return np.argsort(colour_channels(metadata.band_names)).tolist()
    fed = [name for name in metadata.dataset_bands if name in metadata.band_names]
    note(f"{model}: feed it images whose first three bands are {listing(fed)}")
    return [fed.index(name) for name in metadata.band_names]


def adapt_for_deepness(path: Path, metadata: ModelMetadata, model: InputPath) -> None:
    """Rewrite the ONNX file at `path`, which `export` made of `model`."""
    any_size = metadata.predict.margin is not None and not metadata.has_attention
    order = _order(metadata, model)
    side = metadata.predict.window or metadata.tile
    if any_size:
        side = -(-SIDE // metadata.stride) * metadata.stride
    colours = np.random.default_rng(0).random((1, 3, side, side), np.float32)
    raw = np.ascontiguousarray(np.moveaxis(colours[:, order], 1, -1)) * 255
    logits = onnx_engine(path, side).run(raw)[..., : len(metadata.table)]

    proto = onnx.load(path, "protobuf")
    graph, inner = proto.graph, (proto.graph.input[0].name, proto.graph.output[0].name)
    before = [
        helper.make_node("Gather", ["input", "feed/order"], ["feed/bands"], axis=1),
        helper.make_node("Mul", ["feed/bands", "feed/white"], ["feed/values"]),
        helper.make_node("Transpose", ["feed/values"], [inner[0]], perm=[0, 2, 3, 1]),
    ]
    after = [
        helper.make_node("Transpose", [inner[1]], ["feed/logits"], perm=[0, 3, 1, 2]),
        helper.make_node("Softmax", ["feed/logits"], ["output"], axis=1),
    ]
    constants: dict[str, np.ndarray] = {
        "feed/order": np.array(order, np.int64),
        "feed/white": np.array(255, np.float32),
    }
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, (1, count, side, side))]
        for name, count in (("input", 3), ("output", len(metadata.table)))
    ]
    weights = [*graph.initializer, *(numpy_helper.from_array(v, k) for k, v in constants.items())]
    adapted = helper.make_model(
        helper.make_graph([*before, *graph.node, *after], graph.name, ends[0], ends[1], weights),
        opset_imports=proto.opset_import,
        ir_version=proto.ir_version,
    )
    helper.set_model_props(
        adapted, {k: json.dumps(v) for k, v in _properties(metadata, side).items()}
    )
    path.write_bytes(adapted.SerializeToString())

    expected = np.moveaxis(softmax(logits, -1), -1, 1)
    if np.mean(np.abs(onnx_engine(path, None).run(colours) - expected) < 0.02) < 0.98:
        raise RunError(f"{model}: its form for Deepness gives other probabilities than it does")
    if metadata.pixel_size is None:
        note(
            f"{model}: has no pixel size, so set the resolution in Deepness, or pass "
            "--resolution to GeoDeep; either would otherwise assume one"
        )


def _properties(metadata: ModelMetadata, side: int) -> dict[str, object]:
    margin = metadata.predict.margin
    overlap = metadata.predict.overlap if margin is None else 2 * margin / side
    size = (
        {"resolution": round(100 * LEEWAY * metadata.pixel_size, 3)} if metadata.pixel_size else {}
    )
    return size | {
        "model_type": "Segmentor",
        "class_names": dict(enumerate(metadata.table.names)),
        "tiles_size": side,
        "tiles_overlap": min(50, math.ceil(100 * overlap)),
        # No threshold and no filter, so that each pixel takes its most likely class.
        "seg_thresh": 0.0,
        "seg_small_segment": 0,
    }
