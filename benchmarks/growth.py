"""Whether time and memory hold up with size."""

import tracemalloc
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import rsseg_tf
from benchmarks.timers import Rows, isolated, memory, timed
from benchmarks.workspace import Workspace
from rsseg_tf.inference.domain_shift import remarks
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.remote.remote_file import InputPath

SIDE, SMALLER = 3000, 2000  # the latter for `quick`


def write_repeated(file: Path, source: Sequence[InputPath], side: int) -> Path:
    """Write a square image that repeats `source`. Each copy is a pixel further on than the last,
    so that no window is the same as another."""
    with ExitStack() as stack:
        image = ImageReader(stack, source)
        pixels, grid = image.read(image.grid.box)[0], image.grid

    def repeated(box: Box) -> np.ndarray:
        places = zip((np.arange(*ends) for ends in box.window), grid.box.shape, strict=True)
        rows, columns = ((at + at // length) % length for at, length in places)
        return pixels[:, rows][:, :, columns]

    if not file.exists():
        write_raster(file, Grid(side, side, grid.transform, grid.crs), repeated)
    return file


def cost(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> tuple[float, float]:
    return timed(getattr(rsseg_tf, name), *arguments, **options, overwrite=True)[0], memory()


def _audit(run: Path, image: Path) -> tuple[float, float]:
    """Return the seconds of all that `predict` checks, and the memory of its arrays."""
    predictor = Predictor.load(run)
    tracemalloc.start()
    with ExitStack() as stack:
        seconds, _ = timed(
            lambda: remarks(predictor.metadata, predictor.open(stack, Scene("", (image,))))
        )
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def growth(workspace: Workspace) -> Rows:
    folder, quick, lite = workspace.folder, workspace.run("quick"), workspace.run("lite")
    refining = {"refine": "crf", "crf": {"engine": "numba"}}
    isolated(cost, "predict", (lite, workspace.mosaic(512)[0], folder / "map.tif"), refining)
    costs = defaultdict[str, list[tuple[float, float]]](list)
    for zoom in (1, 10**0.5):
        # The same ground over again, as the work of `vectorize` depends on what a map shows.
        image, smaller = (
            write_repeated(folder / f"{side}-{zoom:.0f}.tif", workspace.mosaic(side)[:1], length)
            for side, length in ((own, round(own * zoom)) for own in (SIDE, SMALLER))
        )
        label, result = workspace.mosaic(round(SIDE * zoom))[1], folder / "map.tif"
        works: dict[str, tuple[str, tuple[Path, ...], dict[str, Any]]] = {
            "`predict` with `quick`": ("predict", (quick, smaller, result), {}),
            "`predict` with `lite`": ("predict", (lite, image, result), {}),
            "The same with `--refine crf`": ("predict", (lite, image, result), refining),
            "`evaluate`": ("evaluate", (label, result), {"classes": workspace.dataset.path}),
            "`vectorize`": ("vectorize", (result, folder / "map.gpkg"), {}),
        }
        for work, own in works.items():
            costs[work].append(isolated(cost, *own))
        costs["The checks of `predict` alone"].append(isolated(_audit, lite, image))
    rows: Rows = [("Work", "Seconds", "Ten times the pixels", "Ratio", "MB", "Ten times", "Ratio")]
    for work, ((short, less), (long, most)) in costs.items():
        times = (f"{value:.{1 + (value < 1)}f}" for value in (short, long, long / short))
        rows.append((work, *times, f"{less:.0f}", f"{most:.0f}", f"{most / less:.2f}"))
    return rows
