"""The benchmarks' inputs, made from the Dubai scenes on first use."""

import os
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

import rsseg_tf
from benchmarks.timers import isolated
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.outputs import atomic, write_text

SIDE = 6000
COLOURS = {
    "building": "#3C1098",
    "land": "#8429F6",
    "road": "#6EC1E4",
    "vegetation": "#FEDD3A",
    "water": "#E2A929",
}
SPLIT_SETS = {
    # Settings are chosen on these two, which score none of the scenes that the others test on.
    "choosing": {"train": ["[2578]_00[1-6]"], "val": ["[2578]_007"], "test": ["[14]_00[1-7]"]},
    "few": {"train": ["[2578]_004"], "val": ["[2578]_007"], "test": ["[14]_00[1-7]"]},
    "unseen": {"train": ["[1458]_00[1-6]"], "val": ["[1458]_007"], "test": ["[27]_00[1-68]"]},
}
# Speed does not depend on how long a network has learnt, so each trains for about a minute.
_PAPER = {
    "tile": 128,
    "pretrained": None,
    "batch_size": 4,
    "predict.overlap": 0,
    "predict.window": 512,
}
SHORT_RUNS: dict[str, dict[str, Any]] = {
    "quick": {"steps": 120},
    "lite": {"steps": 200},
    "dual_path": _PAPER | {"steps": 100},
    "aspp_decoder": _PAPER | {"steps": 30},
}


def _train(dataset: Path, name: str, out: Path, changes: dict[str, Any]) -> None:
    overrides = SHORT_RUNS[name] | {"validation_pixels": 200_000} | changes
    rsseg_tf.train(dataset, name, out, overrides=overrides)


class Others(NamedTuple):
    """What some sections need beside the Dubai scenes."""

    peer: Path | None = None  # a Python with PyTorch
    geodeep: Path | None = None
    drone: Path | None = None  # a dataset file


class Workspace:
    def __init__(self, dubai: Path, folder: Path, others: Others | None = None) -> None:
        self.folder, self.others = folder, others or Others()
        os.environ["RSSEG_TF_CACHE"] = str(folder / "cache")
        content = {
            "format": 4,
            "name": "Dubai",
            "bands": ["red", "green", "blue"],
            "classes": [{"name": name, "color": colour} for name, colour in COLOURS.items()],
            "ignore": ["#9B9B9B", "#000000"],
            "scenes": [
                {
                    "id": f"{tile}_{part:03d}",
                    "image": str(dubai / f"Tile {tile}/images/image_part_{part:03d}.jpg"),
                    "label": str(dubai / f"Tile {tile}/masks/image_part_{part:03d}.png"),
                }
                for tile in (1, 2, 4, 5, 7, 8)
                for part in range(1, 9)
            ],
            "splits": {"train": ["*_00[1-6]"], "val": ["*_007"], "test": ["*_008"]},
            "split_sets": SPLIT_SETS,
        }
        write_text(folder / "dubai.yaml", dump_yaml(content))
        self.dataset: Dataset = rsseg_tf.load_dataset(folder / "dubai.yaml")

    def run(self, name: str, drone: bool = False) -> Path:
        """Return a short run of a recipe: on the drone set, or on each pixel of Dubai's."""
        if not ((out := self.folder / f"{name}{'-drone' * drone}") / "model.keras").exists():
            dataset = self.others.drone if drone else self.dataset.path
            isolated(_train, dataset, name, out, {} if drone else {"pixel_size": "native"})
        return out

    def mosaic(self, side: int = SIDE) -> tuple[Path, Path]:
        """Return an image and its labels: Dubai scenes side by side, repeated beyond 6000 px."""
        folder = self.folder / f"mosaic-{side}"
        if not folder.exists():
            image, labels = self._packed()
            grid = Grid(
                side, side, Affine(0.1, 0, 300_000, 0, -0.1, 2_800_000), CRS.from_epsg(32640)
            )

            def repeated(data: np.ndarray, box: Box) -> np.ndarray:
                rows, columns = (np.arange(*ends) % SIDE for ends in box.window)
                return data[..., rows, :][..., columns]

            with atomic(folder) as draft:
                write_raster(draft / "image.tif", grid, lambda box: repeated(image, box))
                write_raster(
                    draft / "label.tif", grid, lambda box: repeated(labels, box), self.dataset.table
                )
        return folder / "image.tif", folder / "label.tif"

    def pixels(self, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
        """Return a whole scene: (bands, H, W) and its (H, W) labels."""
        assert scene.label is not None
        with ExitStack() as stack:
            image = ImageReader(stack, scene.image)
            labels = open_labels(stack, scene.label, self.dataset.table, image.grid)
            return image.read(image.grid.box)[0], labels.read(image.grid.box)

    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        packed, cell = np.empty((4, SIDE, SIDE), np.uint8), 1000
        pieces = []
        for scene in reversed(self.dataset.scenes.values()):
            image, labels = self.pixels(scene)
            both, boxes = (
                np.concatenate([image, labels[None]]),
                Box(0, 0, *labels.shape).blocks(cell),
            )
            pieces += [both[:, *box.slices] for box in boxes if box.area == cell**2]
        for box, piece in zip(Box(0, 0, SIDE, SIDE).blocks(cell), cycle(pieces), strict=False):
            packed[:, *box.slices] = piece
        return packed[:3], packed[3]
