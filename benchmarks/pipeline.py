"""Making training tiles without a network, to see whether that could keep a GPU busy."""

from pathlib import Path

import numpy as np
import rasterio

import rsseg_tf
from benchmarks.timers import Rows, isolated, memory, timed
from benchmarks.workspace import Workspace
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.startup import load_tensorflow

WARMING, BATCHES = 30, 150


def _potsdam_sized(workspace: Workspace) -> Path:
    """Return a dataset of a 6000 px scene, with a made-up fourth band and height."""
    folder, (image, label) = workspace.folder / "potsdam-sized", workspace.mosaic()
    if not (folder / "ndsm.tif").exists():
        with rasterio.open(image) as source:
            pixels, grid = source.read(), Grid.of(source)
        write_raster(folder / "image.tif", grid, pixels[[0, 1, 2, 0]])
        write_raster(folder / "ndsm.tif", grid, pixels[1] / np.float32(10))
    content = {
        "bands": ["red", "green", "blue", "nir"],
        "classes": [own.model_dump(exclude_none=True) for own in workspace.dataset.table.classes],
        "scenes": [{"image": "image.tif", "label": str(label), "ndsm": "ndsm.tif"}],
    }
    write_text(folder / "dataset.yaml", dump_yaml(content))
    return folder / "dataset.yaml"


def _feed(dataset: Path) -> tuple[float, float]:
    load_tensorflow()
    from rsseg_tf.training.data.pipeline import Tiles
    from rsseg_tf.training.plan import make_plan

    everything = {"augment.quarter_turns": True, "augment.band_gain": 0.1, "augment.mosaic": 0.5}
    plan = make_plan(rsseg_tf.load_dataset(dataset), rsseg_tf.load_recipe("dual_path", everything))
    batches = iter(Tiles(plan.sampler, plan.recipe, plan.metadata).batches())

    def take(count: int) -> None:
        for _ in range(count):
            next(batches)

    take(WARMING)
    return BATCHES * plan.recipe.batch_size / timed(take, BATCHES)[0], memory("VmRSS")


def pipeline(workspace: Workspace) -> Rows:
    found = isolated(_feed, _potsdam_sized(workspace))
    return [("Tiles a second", "Memory, MB"), [f"{value:.0f}" for value in found]]
