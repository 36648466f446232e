"""Benchmarks of the networks: learning, prediction, the PyTorch peer, and int8."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
from scipy.special import softmax

import rsseg_tf
from benchmarks.timers import Rows, isolated, timed
from benchmarks.workspace import SIDE, Workspace
from rsseg_tf.inference.engines.runtimes import Engine, onnx_engine
from rsseg_tf.inference.windows.lattice import tapers
from rsseg_tf.support.parallel import usable_cores

WINDOW = 512
CORNERS = list(product(tapers(SIDE, WINDOW, 0), repeat=2))  # no overlap, as in both papers


def _scores(workspace: Workspace, model: Path, split: str) -> dict[str, float]:
    maps = workspace.folder / "maps"
    rsseg_tf.predict(model, workspace.dataset, maps, split=split, overwrite=True)
    return rsseg_tf.evaluate(workspace.dataset, maps, split=split)["full"]


def _plain_keras(run: Path, image: Path, out: Path) -> float:
    """The sliding window that one would write first: everything in memory, `predict` by batch."""
    load_model = rsseg_tf.load_model  # importing TensorFlow is not timed

    def work() -> None:
        model = load_model(run)
        with rasterio.open(image) as source:
            pixels, profile = np.moveaxis(source.read(), 0, -1), source.profile
        sums, weights = (
            np.zeros((SIDE, SIDE, model.output_shape[-1]), np.float32),
            tapers(SIDE, WINDOW, 0),
        )
        for first in range(0, len(CORNERS), 4):
            corners = CORNERS[first : first + 4]
            batch = np.stack([pixels[y : y + WINDOW, x : x + WINDOW] for y, x in corners])
            probabilities = softmax(model.predict(batch.astype(np.float32), verbose=0), -1)
            for (y, x), values in zip(corners, probabilities, strict=True):
                sums[y : y + WINDOW, x : x + WINDOW] += (
                    values * np.outer(weights[y], weights[x])[..., None]
                )
        with rasterio.open(out, "w", **profile | {"count": 1}) as sink:
            sink.write(sums.argmax(-1).astype(np.uint8), 1)

    return timed(work)[0]


def _ours(model: Path, image: Path, out: Path) -> float:
    import_module("onnxruntime")  # like TensorFlow's import for the plain way, this is not timed
    return timed(rsseg_tf.predict, model, image, out, window=WINDOW, overlap=0, overwrite=True)[0]


def _engine_seconds(engine: Engine, windows: list[np.ndarray]) -> float:
    with ThreadPoolExecutor(engine.threads) as pool:
        list(pool.map(engine.run, windows[: engine.threads]))
        return timed(lambda: [logits.shape for logits in pool.map(engine.run, windows)])[0]


def _bare(model: Path, image: Path, count: int) -> float:
    """Time a loaded engine on windows that are in memory, and throw the logits away."""
    with rasterio.open(image) as source:
        pixels = np.moveaxis(source.read(), 0, -1)
    windows = [
        np.ascontiguousarray(pixels[None, y : y + WINDOW, x : x + WINDOW], np.float32)
        for y, x in CORNERS[:count]
    ]
    return _engine_seconds(onnx_engine(model, WINDOW), windows)


def converted(run: Path) -> Path:
    """Have `predict` convert the model, which it does once, and return the file."""
    from rsseg_tf.saved.files import content_hash
    from rsseg_tf.saved.onnx_form.cache import converted_file

    rsseg_tf.predict(run, np.full((8, 8, 3), 128, np.uint8), engine="onnx")
    return converted_file(content_hash(run / "model.keras"))


def predict(workspace: Workspace) -> Rows:
    image, _ = workspace.mosaic()
    maps = [workspace.folder / name for name in ("plain.tif", "ours.tif")]
    rows: Rows = [
        (
            "model",
            "plain Keras, s",
            "predict, s",
            "speed-up",
            "bare engine, s",
            "above it",
            "equal labels",
        )
    ]
    for name in ("dual_path", "aspp_decoder"):
        run = workspace.run(name)
        exported = isolated(converted, run)
        plain, ours = (
            isolated(_plain_keras, run, image, maps[0]),
            isolated(_ours, run, image, maps[1]),
        )
        bare = isolated(_bare, exported, image, len(CORNERS))
        with rasterio.open(maps[0]) as first, rasterio.open(maps[1]) as second:
            equal = (first.read() == second.read()).mean()
        rows.append(
            (
                name,
                f"{plain:.1f}",
                f"{ours:.1f}",
                f"{plain / ours:.2f}",
                f"{bare:.1f}",
                f"{ours / bare - 1:.0%}",
                f"{equal:.4%}",
            )
        )
    return rows


def _export_untrained(name: str, folder: Path) -> tuple[int, int]:
    from rsseg_tf import models

    network = models.build(name, 6, 3, size=WINDOW)
    file = rsseg_tf.save_model(
        network, folder / f"{name}.keras", bands=["red", "green", "blue"], classes=list("abcdef"),
        tile=WINDOW, mean=[128] * 3, std=[64] * 3, overwrite=True,
    )  # fmt: skip
    rsseg_tf.export(file, folder / f"{name}.onnx", overwrite=True)
    return models.count_parameters(network), models.count_multiply_adds(network)


def peer(workspace: Workspace) -> Rows:
    if workspace.peer is None:
        return [("not run",), ("pass --peer, or use `make benchmark`",)]
    image, count = workspace.mosaic()[0], 8
    script = [
        str(workspace.peer),
        str(Path(__file__).with_name("peer.py")),
        str(usable_cores()),
        str(count),
    ]
    theirs = json.loads(
        subprocess.run(script, check=True, stdout=subprocess.PIPE, text=True).stdout
    )
    square = np.ones((3072, 3072), np.float32)
    peak = max(
        theirs.pop("peak"), *(3072**3 / timed(np.matmul, square, square)[0] for _ in range(5))
    )
    rows: Rows = [
        (
            "model",
            "parameters, M",
            "multiply-adds, G",
            "ms a window",
            "G a second",
            f"of the peak, {peak / 1e9:.0f} G",
        )
    ]
    for name, entries in theirs.items():
        size = isolated(_export_untrained, name, workspace.folder)
        seconds = isolated(_bare, workspace.folder / f"{name}.onnx", image, count) / count
        for label, parameters, work, each in [(f"{name} (ours)", *size, seconds), *entries]:
            rate = work / each
            rows.append(
                (
                    label,
                    f"{parameters / 1e6:.1f}",
                    f"{work / 1e9:.1f}",
                    f"{each * 1e3:.0f}",
                    f"{rate / 1e9:.0f}",
                    f"{rate / peak:.0%}",
                )
            )
    return rows


def _export_int8(run: Path, dataset: Path, out: Path) -> None:
    rsseg_tf.export(run, out, int8=dataset, overwrite=True)


def int8(workspace: Workspace) -> Rows:
    image, small = workspace.mosaic()[0], workspace.folder / "int8.onnx"
    rows: Rows = [("model", "float32, ms", "int8, ms", "speed-up", "val accuracy, float32", "int8")]
    for name, count in (("scratch", 64), ("dual_path", 32)):
        full = isolated(converted, workspace.run(name))
        isolated(_export_int8, workspace.run(name), workspace.dataset.path, small)
        times = [isolated(_bare, model, image, count) / count for model in (full, small)]
        scores = [_scores(workspace, model, "val")["overall_accuracy"] for model in (full, small)]
        rows.append(
            (
                name,
                *(f"{t * 1e3:.0f}" for t in times),
                f"{times[0] / times[1]:.2f}",
                *(f"{s:.4f}" for s in scores),
            )
        )
    return rows
