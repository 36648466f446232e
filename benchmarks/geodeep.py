"""`predict` against GeoDeep, each as a command for each image, so that starting up counts."""

import subprocess
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import rsseg_tf
from benchmarks.timers import Rows, in_turns, isolated, program
from benchmarks.workspace import Workspace
from rsseg_tf.raster.grids.grid import Grid

ROUNDS = 3


def _export(run: Path, folder: Path) -> list[Path]:
    return [
        rsseg_tf.export(run, folder / f"{tool}.onnx", for_tool=tool, overwrite=True)
        for tool in (None, "deepness")
    ]


def _run_all(commands: Sequence[Sequence[object]]) -> None:
    for command in commands:
        subprocess.run(list(map(str, command)), check=True, capture_output=True)


def _agreement(image: Path) -> float:
    """GeoDeep's map is at the model's pixel size."""
    with (
        rasterio.open(image.with_suffix(".ours.tif")) as ours,
        rasterio.open(image.with_suffix(".theirs.tif")) as coarse,
        WarpedVRT(coarse, **Grid.of(ours).profile()) as theirs,
    ):
        return float(np.mean(ours.read(1) == theirs.read(1)))


def geodeep(workspace: Workspace) -> Rows:
    other, drone, folder = *workspace.others[1:], workspace.folder / "geodeep"
    if other is None or drone is None:
        return []
    folder.mkdir(exist_ok=True)
    images = [folder / f"{scene.id}.tif" for scene in rsseg_tf.load_dataset(drone).split("test")]
    for scene, image in zip(rsseg_tf.load_dataset(drone).split("test"), images, strict=True):
        # GeoDeep cannot write the mask of a JPEG-compressed image, so both get a lossless copy.
        rasterio.shutil.copy(scene.image[0], image, driver="GTiff", tiled=True, compress="deflate")
    rows: Rows = [("Model", "`predict`, s", "GeoDeep, s", "Times as fast", "Equal labels")]
    for name in ("quick", "lite"):
        ours, theirs = isolated(_export, workspace.run(name, drone=True), folder)
        own = [
            program("predict", ours, i, "--overwrite", "--out", i.with_suffix(".ours.tif"))
            for i in images
        ]
        others = [
            [other, i, theirs, "-t", "mask", "-o", i.with_suffix(".theirs.tif")] for i in images
        ]
        times = in_turns(
            {"ours": partial(_run_all, own), "theirs": partial(_run_all, others)}, ROUNDS
        )
        seconds = (f"{np.median(each):.1f}" for each in times.values())
        ratio = np.median(times["theirs"] / times["ours"])
        rows.append(
            (f"`{name}`", *seconds, f"{ratio:.2f}", f"{np.mean([*map(_agreement, images)]):.1%}")
        )
    return rows
