"""Whether time and memory hold up with size, and how soon the program answers."""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import rsseg_tf
from benchmarks.timers import Rows, isolated, memory, timed
from benchmarks.workspace import SIDE, Workspace
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.startup import load_tensorflow

TEN_TIMES = round(SIDE * 10**0.5)


def write_repeated(file: Path, source: Sequence[Path], side: int) -> Path:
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


def growth(workspace: Workspace) -> Rows:
    """Map with the default model and its default settings, at two sizes."""
    run, out = workspace.run("lite"), workspace.folder / "map.tif"
    _warm_up, *costs = (
        isolated(cost, "predict", (run, workspace.mosaic(side)[0], out), {})
        for side in (512, SIDE, TEN_TIMES)
    )
    return growth_rows({"predict": costs}, (SIDE, TEN_TIMES))


def scaling(workspace: Workspace) -> Rows:
    run, folder = workspace.run("dual_path"), workspace.folder
    options = {"window": 512, "overlap": 0, "refine": "crf", "crf": {"engine": "numba"}}
    isolated(cost, "predict", (run, workspace.mosaic(512)[0], folder / "warm.tif"), options)
    costs: dict[str, list[tuple[float, float]]] = {}
    for side in (SIDE, TEN_TIMES):
        (image, label), result = workspace.mosaic(side), folder / f"map-{side}.tif"
        for name, arguments, more in (
            ("predict", (run, image, result), options),
            ("evaluate", (label, result), {"classes": workspace.dataset.path}),
            ("vectorize", (result, folder / "map.gpkg"), {}),
        ):
            work = "predict --refine crf" if name == "predict" else name
            costs.setdefault(work, []).append(isolated(cost, name, arguments, more))
    return growth_rows(costs, (SIDE, TEN_TIMES))


def growth_rows(costs: dict[str, list[tuple[float, float]]], sides: tuple[int, int]) -> Rows:
    small, large = (f"{side**2 / 1e6:.0f} Mpx" for side in sides)
    rows: Rows = [
        ("work", f"{small}, s", f"{large}, s", "ratio", f"{small}, MB", f"{large}, MB", "ratio")
    ]
    for work, ((short, less), (long, most)) in costs.items():
        times = (f"{value:.1f}" for value in (short, long, long / short))
        rows.append((work, *times, f"{less:.0f}", f"{most:.0f}", f"{most / less:.2f}"))
    return rows


def _potsdam_sized(workspace: Workspace, scenes: int) -> Path:
    """Return a dataset of 6000 px scenes, with a made-up fourth band and height."""
    folder, (image, label) = workspace.folder / "potsdam-sized", workspace.mosaic()
    if not (folder / "ndsm.tif").exists():
        with rasterio.open(image) as source:
            pixels, grid = source.read(), Grid.of(source)
        write_raster(folder / "0.tif", grid, pixels[[0, 1, 2, 0]])
        write_raster(folder / "ndsm.tif", grid, pixels[1] / np.float32(10))
    for number in range(scenes):
        if not (copy := folder / f"{number}.tif").exists():
            shutil.copy(folder / "0.tif", copy)
    content = {
        "bands": ["red", "green", "blue", "nir"],
        "classes": [
            entry.model_dump(exclude_none=True) for entry in workspace.dataset.table.classes
        ],
        "scenes": [
            {"image": f"{n}.tif", "label": str(label), "ndsm": "ndsm.tif"} for n in range(scenes)
        ],
    }
    write_text(folder / f"{scenes}.yaml", dump_yaml(content))
    return folder / f"{scenes}.yaml"


def _feed(dataset: Path) -> tuple[float, float, float, float]:
    load_tensorflow()
    from rsseg_tf.training.data.pipeline import Tiles
    from rsseg_tf.training.plan import make_plan

    everything = {"augment.quarter_turns": True, "augment.band_gain": 0.1, "augment.mosaic": 0.5}
    recipe = rsseg_tf.load_recipe("dual_path", everything)
    decoding, plan = timed(make_plan, rsseg_tf.load_dataset(dataset), recipe)
    batches = iter(Tiles(plan.sampler, plan.recipe, plan.card).batches())

    def take(count: int) -> None:
        for _ in range(count):
            next(batches)

    take(50)
    early = memory("VmRSS")
    return decoding, 300 * recipe.batch_size / timed(take, 300)[0], early, memory("VmRSS")


def pipeline(workspace: Workspace) -> Rows:
    rows: Rows = [
        ("scenes of 6000 px", "decoding, s", "tiles a second", "MB after 300 tiles", "after 2,100")
    ]
    shutil.rmtree(workspace.folder / "cache/scenes", ignore_errors=True)
    for scenes in (2, 38):
        rows.append(
            (str(scenes), *(f"{v:.0f}" for v in isolated(_feed, _potsdam_sized(workspace, scenes))))
        )
    shutil.rmtree(workspace.folder / "cache/scenes")
    return rows


def startup(workspace: Workspace) -> Rows:
    label = str(workspace.mosaic(512)[1])
    rows: Rows = [("command", "seconds, median of 5")]
    for name, arguments in (
        ("--help", ["--help"]),
        ("evaluate, 512 px", ["evaluate", label, label, "--classes", str(workspace.dataset.path)]),
    ):
        command = [sys.executable, "-m", "rsseg_tf", *arguments]
        times = [
            timed(subprocess.run, command, check=True, capture_output=True)[0] for _ in range(5)
        ]
        rows.append((name, f"{np.median(times):.2f}"))
    return rows
