"""Mapping from file to file, against ONNX Runtime alone on windows that are in memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import onnx
import rasterio

import rsseg_tf
from benchmarks.timers import Rows, in_turns, isolated
from benchmarks.workspace import Workspace
from rsseg_tf.inference.engines.model_file import open_model
from rsseg_tf.inference.engines.runtimes import Engine, onnx_engine
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.saved.onnx_form.conversion import onnx_of
from rsseg_tf.saved.onnx_form.nodes import IR_VERSION, OPSET, Nodes

SIDES = {"quick": 2048, "lite": 5120, "dual_path": 2048, "aspp_decoder": 896}
ROUNDS, BARE_WINDOW = 3, 512
PRODUCT = (16, 1024, 1024, 1024)  # for the peak: so many of rows x inner x columns


def _multiply_adds(run: Path, side: int) -> float:
    from rsseg_tf.training.network import build_network

    return rsseg_tf.models.count_multiply_adds(
        build_network(read_metadata(model_file(run)), size=side)
    )


def _side_by_side(engine: Engine, windows: list[np.ndarray]) -> None:
    with ThreadPoolExecutor(engine.threads) as pool:
        for _ in pool.map(engine.run, windows):
            pass


def _products() -> Callable[[], None]:
    """Return float32 matrix products in ONNX Runtime, which is faster at them than NumPy."""
    count, rows, *shape = PRODUCT
    op = Nodes(graph := onnx.GraphProto(name="peak"), "")
    ends = ("x", op("MatMul", "x", op.constant(np.ones(shape))))
    graph.node.extend(op.nodes)
    for side, name in zip((graph.input, graph.output), ends, strict=True):
        side.append(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None))
    sets = [onnx.helper.make_opsetid("", OPSET)]
    model = onnx.helper.make_model(graph, ir_version=IR_VERSION, opset_imports=sets)
    engine = onnx_engine(model.SerializeToString(), None)
    return partial(_side_by_side, engine, [np.ones((rows, shape[0]), "f4")] * count)


def _times(run: Path, image: Path, out: Path, bare: bool) -> dict[str, np.ndarray]:
    import onnxruntime

    with rasterio.open(image) as source:
        pixels = np.moveaxis(source.read(), 0, -1)

    def cut(starts: list[int], side: int) -> list[np.ndarray]:
        padded = np.pad(pixels, ((0, side), (0, side), (0, 0)), "edge")
        corners = product(starts, starts)
        return [padded[None, y : y + side, x : x + side].astype("f4", "C") for y, x in corners]

    def predict(precision: str) -> None:
        open_model.cache_clear()  # so that loading the model counts
        rsseg_tf.predict(run, image, out, precision=precision, overwrite=True)

    spans = (predictor := Predictor.load(run)).grid.spans(len(pixels))
    windows = cut([span.start for span in spans], spans[0].size)
    content = onnx_of(model_file(run))
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    works: dict[str, Callable[[], object]] = {
        "plain": lambda: [len(session.run(None, {"image": own})) for own in windows],
        **{precision: partial(predict, precision) for precision in ("float32", "int8")},
    }
    works["peak"] = _products()
    if bare:
        once = cut(list(range(0, len(pixels), BARE_WINDOW)), BARE_WINDOW)
        works["bare"] = partial(_side_by_side, onnx_engine(content, BARE_WINDOW), once)
    if predictor.metadata.has_attention:
        predict("int8")  # which is converted once
    else:  # convolutions would be calibrated in each round
        del works["int8"]
    return in_turns(works, ROUNDS)


def mapping(workspace: Workspace) -> Rows:
    ratios = (
        "Times as fast as plain",
        "Times the bare engine's time",
        "Of the peak",
    )
    rows: Rows = [("Model", "Precision", "Million px a second", *ratios)]
    for name, side in SIDES.items():
        run, image = workspace.run(name), workspace.mosaic(side)[0]
        times = isolated(_times, run, image, workspace.folder / "map.tif", name == "lite")
        spans = (usual := Predictor.load(run)).grid.spans(side)
        work = len(spans) ** 2 * isolated(_multiply_adds, run, spans[0].size)
        peak = np.prod(PRODUCT) / times["peak"].min()
        for precision in (own for own in ("float32", "int8") if own in times):
            seconds = np.median(own := times[precision])
            rows.append(
                (
                    f"`{name}`",
                    precision + ", the default" * (precision == usual.engine.precision),
                    f"{side**2 / seconds / 1e6:.2f}",
                    f"{np.median(times['plain'] / own):.2f}",
                    f"{np.median(own / times['bare']):.2f}" if "bare" in times else "",
                    f"{work / seconds / peak:.0%}",
                )
            )
    return rows
