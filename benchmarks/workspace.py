"""The benchmarks' inputs, made from the Dubai scenes on first use."""

import os
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS

import rsseg_tf
from benchmarks.measuring import isolated
from rsseg_tf.config import dump_yaml
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.outputs import atomic, write_text
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.raster.imagery import ImageReader
from rsseg_tf.raster.plain import write_raster
from rsseg_tf.raster.scene import open_labels

SIDE = 6000
COLOURS = {
    "building": "#3C1098",
    "land": "#8429F6",
    "road": "#6EC1E4",
    "vegetation": "#FEDD3A",
    "water": "#E2A929",
}
# Each paper's own recipe from scratch, cut down to a minute or two on a CPU.
SHORT_RUNS: dict[str, dict[str, float]] = {
    "dual_path": {"steps": 400, "batch_size": 8},
    "aspp_decoder": {"steps": 100, "batch_size": 4},
    "subpixel_spp": {"steps": 60, "batch_size": 4},
    "fsn": {"steps": 100, "batch_size": 4, "optimizer.lr": 1e-4},
}


def _train(dataset: Path, name: str, out: Path) -> None:
    short = {"tile": 128, "pretrained": None, "validation_pixels": 2_000_000, "predict.overlap": 0}
    rsseg_tf.train(
        dataset, name, out, overrides=short | SHORT_RUNS[name] if name in SHORT_RUNS else {}
    )


class Workspace:
    def __init__(self, dubai: Path, folder: Path, peer: Path | None) -> None:
        self.folder, self.peer = folder, peer
        os.environ["RSSEG_TF_CACHE"] = str(folder / "cache")
        content = {
            "format": 1,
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
        }
        write_text(folder / "dubai.yaml", dump_yaml(content))
        self.dataset: Dataset = rsseg_tf.load_dataset(folder / "dubai.yaml")

    def run(self, name: str) -> Path:
        """Return the finished run of `quick`, or a short one of a paper's recipe."""
        if not ((out := self.folder / name) / "model.keras").exists():
            isolated(_train, self.dataset.path, name, out)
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

    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        packed, cell = np.empty((4, SIDE, SIDE), np.uint8), 1000
        pieces = []
        for scene in reversed(self.dataset.scenes.values()):
            with ExitStack() as stack:
                assert scene.label is not None
                image = ImageReader(stack, scene.image)
                labels = open_labels(stack, scene.label, self.dataset.table, image.grid)
                whole = [box for box in image.grid.box.blocks(cell) if box.area == cell**2]
                pieces += [
                    np.concatenate([image.read(box)[0], labels.read(box)[None]]) for box in whole
                ]
        for box, piece in zip(Box(0, 0, SIDE, SIDE).blocks(cell), cycle(pieces), strict=False):
            packed[:, *box.slices] = piece
        return packed[:3], packed[3]
