"""Handing a dataset to the PyTorch U-Net, and taking its maps back."""

import json
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio

from benchmarks.lite_weights import package_file
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.training.recipe import load_recipe
from rsseg_tf.training.recipe.pixel_size import with_pixel_size
from rsseg_tf.training.recipe.survey import Survey

CONTEXT = 128  # pixels around a scene's area that the U-Net sees
COLOURS = ("red", "green", "blue")


def _arrays(dataset: Dataset, scene: Scene, learnt: bool) -> dict[str, Any]:
    with ExitStack() as stack:
        reader = SceneReader(stack, scene, replace(dataset_view(dataset), bands=COLOURS))
        box = Box.around(reader.require_region())
        box = box if learnt else box.grown(CONTEXT).clipped(reader.native.box)
        image, valid = reader.read(box)
        if image.dtype != np.uint8:
            raise InputError(f"{scene.image[0]}: the U-Net here takes 8-bit colours only")
        if not learnt:
            return {
                "image": np.moveaxis(image, 0, -1),
                "valid": valid,
                "box": box,
                "shape": reader.native.box.shape,
            }
        valid &= reader.inside(box)
        labels = np.where(valid, reader.labels(dataset.table).read(box), np.uint8(IGNORE))
        return {"image": np.moveaxis(image * valid, 0, -1), "labels": labels}


def write_map(path: Path, labels: np.ndarray) -> None:
    height, width = labels.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype="uint8", nodata=IGNORE) as file:
        file.write(labels, 1)


def peer_maps(python: Path, dataset: Dataset, maps: Path) -> list[list[float]]:
    """Train the U-Net and map `val` and `test`, unless `maps` is there. Return its validations."""
    if not maps.exists():
        maps.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=maps.parent) as scratch, atomic(maps) as draft:
            _hand_over(dataset, Path(scratch))
            # It gets the pixel size that our recipes choose, as its users would choose one too.
            shrink = with_pixel_size(Survey(dataset), load_recipe("lite"), None).shrink
            arguments = (scratch, len(dataset.table), shrink, usable_cores(), package_file())
            command = list(map(str, [python, Path(__file__).with_name("peer_unet.py"), *arguments]))
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
            draft.mkdir()
            (draft / "validations.json").write_text(output.stdout.splitlines()[-1])
            for file in Path(scratch).glob("*.npy"):
                place = np.load(Path(scratch, "other", f"{file.stem}.npz"))
                labels = np.full(place["shape"], IGNORE, np.uint8)
                # Nodata where the image is, like ours, so that the same pixels are scored.
                labels[Box(*place["box"]).slices] = np.where(place["valid"], np.load(file), IGNORE)
                write_map(draft / f"{file.stem}.tif", labels)
    return list(json.loads((maps / "validations.json").read_text()))


def _hand_over(dataset: Dataset, scratch: Path) -> None:
    for folder, split in (("train", "train"), ("val", "val"), ("other", "val"), ("other", "test")):
        (scratch / folder).mkdir(exist_ok=True)
        for scene in dataset.split(split) if split in dataset.splits else ():
            arrays = _arrays(dataset, scene, learnt=folder != "other")
            np.savez(scratch / folder / f"{scene.id}.npz", **arrays)
