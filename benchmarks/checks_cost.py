"""What the checks of its input add to `predict`."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio

import rsseg_tf
from benchmarks.timers import Rows, in_turns, isolated
from benchmarks.workspace import Workspace
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.support.outputs import atomic

SIDES = {"lite": 5120, "quick": 2048}  # of the scene, which is also cut into the chips
CHIP, ROUNDS = 512, 5


def chips_of(image: Path, side: int = CHIP) -> Path:
    """Return a folder of the image's tiles."""
    if not (folder := image.with_name(f"chips-{side}")).exists():
        with rasterio.open(image) as raster, atomic(folder) as draft:
            whole = Grid.of(raster)
            for box in whole.box.blocks(side):
                grid = Grid(*box.shape, whole.transform_of(box), whole.crs)
                write_raster(
                    draft / f"{box.top}_{box.left}.tif", grid, raster.read(window=box.window)
                )
    return folder


def times(run: Path, images: Path, out: Path, rounds: int = ROUNDS) -> dict[str, np.ndarray]:
    """Return the seconds of each round, with the checks and without. Both open every file."""

    def checked() -> None:
        rsseg_tf.predict(run, images, out, overwrite=True)

    def unchecked() -> None:
        with patch("rsseg_tf.inference.jobs.batch.remarks", return_value=[]):
            checked()

    checked()  # converts the model, and brings the files into memory
    return in_turns({"with": checked, "without": unchecked}, rounds)


def checks_cost(workspace: Workspace) -> Rows:
    rows: Rows = [("Recipe", "Input", "Seconds without the checks", "With them", "Ratio")]
    for name, side in SIDES.items():
        scene = workspace.mosaic(side)[0]
        inputs = {
            f"One scene of {side} px": scene,
            f"{(side // CHIP) ** 2} chips of {CHIP} px": chips_of(scene),
        }
        for title, images in inputs.items():
            out = workspace.folder / "checked-maps"
            seconds = isolated(times, workspace.run(name), images, out)
            medians = (f"{np.median(seconds[way]):.2f}" for way in ("without", "with"))
            ratio = np.median(seconds["with"] / seconds["without"])
            rows.append((f"`{name}`", title, *medians, f"{ratio:.3f}"))
    return rows
