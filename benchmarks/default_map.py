"""A model's default settings, against the least that mapping can take."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio

import rsseg_tf
from benchmarks.networks import WINDOW, converted
from benchmarks.timers import Rows, isolated, timed
from benchmarks.workspace import Workspace
from rsseg_tf.inference.engines.runtimes import BatchEngine, onnx_engine
from rsseg_tf.inference.windows.lattice import with_margins
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.files import model_file, read_card

SIDE = 20 * WINDOW
ROUNDS = 3  # in turns, so that a machine whose speed drifts treats all alike


def _bare(model: Path, image: Path) -> float:
    """Time a loaded engine on each pixel once, from windows that are in memory."""
    with rasterio.open(image) as source:
        pixels = np.moveaxis(source.read(), 0, -1)
    boxes = list(Box(0, 0, SIDE, SIDE).blocks(WINDOW))
    windows = [np.ascontiguousarray(pixels[box.slices][None], np.float32) for box in boxes]
    engine = onnx_engine(model, WINDOW)
    with ThreadPoolExecutor(engine.threads) as pool:
        list(pool.map(engine.run, windows[: engine.threads]))
        return timed(lambda: [logits.shape for logits in pool.map(engine.run, windows)])[0]


def _predict(run: Path, image: Path, out: Path) -> float:
    import_module("onnxruntime")
    return timed(rsseg_tf.predict, run, image, out, overwrite=True)[0]


def _without_network(run: Path, image: Path, out: Path) -> float:
    """Map with an engine like a GPU's that takes no time, and gives one real window's result."""
    card = read_card(model_file(run))
    side = card.predict.window or card.tile
    with rasterio.open(image) as source:
        sample = np.moveaxis(source.read(window=Box(0, 0, side, side).window), 0, -1)
    planes = np.moveaxis(rsseg_tf.predict(run, sample, probabilities=True)[1], -1, 0).copy()

    def probabilities(x: np.ndarray, _tta: bool) -> np.ndarray:
        return np.broadcast_to(
            planes[:, : x.shape[1], : x.shape[2]], (len(x), len(planes), *x.shape[1:3])
        )

    engine = BatchEngine(probabilities, 2, 4)
    with patch("rsseg_tf.inference.mapper.open_engine", return_value=engine):
        return _predict(run, image, out)


def default(workspace: Workspace) -> Rows:
    run, image, out = (
        workspace.run("lite"),
        workspace.mosaic(SIDE)[0],
        workspace.folder / "map.tif",
    )
    model, smaller = (isolated(converted, own) for own in (run, workspace.run("scratch")))
    works = {
        "bare engine, each pixel once": partial(isolated, _bare, model, image),
        "predict": partial(isolated, _predict, run, image, out),
        "predict, with an engine that takes no time": partial(
            isolated, _without_network, run, image, out
        ),
        "bare engine, the network of scratch": partial(isolated, _bare, smaller, image),
    }
    times = np.transpose([[work() for work in works.values()] for _ in range(ROUNDS)])
    rows: Rows = [("work", "seconds", "of the bare engine's", "in each round", "Mpx a second")]
    for name, own in zip(works, times, strict=True):
        usual, ratios = np.median(own), own / times[0]
        each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        rate = f"{SIDE**2 / usual / 1e6:.1f}"
        rows.append((name, f"{usual:.1f}", f"{np.median(ratios):.2f}", each, rate))
    return rows


def seams(workspace: Workspace) -> Rows:
    """Count the borders between classes where windows meet, and everywhere. A seam adds to them."""
    rows: Rows = [("model", "accuracy", "borders where windows meet", "borders everywhere")]
    image, truth = (
        rasterio.open(file).read(window=Box(0, 0, 3000, 3000).window) for file in workspace.mosaic()
    )
    for name in ("quick", "lite"):
        card = read_card(model_file(run := workspace.run(name)))
        labels = rsseg_tf.predict(run, np.moveaxis(image, 0, -1))
        spans = with_margins(3000, card.predict.window or 0, card.predict.margin or 0, card.stride)
        borders = (labels[1:] != labels[:-1]).mean(1) + (labels[:, 1:] != labels[:, :-1]).mean(0)
        right = (labels == truth[0])[truth[0] != IGNORE].mean()
        shares = (borders[[span.first - 1 for span in spans[1:]]].mean() / 2, borders.mean() / 2)
        rows.append((name, f"{right:.4f}", *(f"{share:.2%}" for share in shares)))
    return rows
