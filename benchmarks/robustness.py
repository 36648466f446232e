"""python -m benchmarks.robustness DATASET RUN...: what haze and noise cost in mean IoU."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import rasterio
from typer import Argument, Option

import rsseg_tf
from benchmarks.contest import trial_of
from benchmarks.timers import side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.support.console import table

Change = Callable[[np.ndarray], np.ndarray]
CHANGES: dict[str, Change] = {
    "faded": lambda pixels: 0.7 * pixels + 0.3 * 128,
    "noisy": lambda pixels: pixels + np.random.default_rng(0).normal(0, 8, pixels.shape),
}


def _changed(dataset: Dataset, split: str, change: Change, folder: Path) -> Dataset:
    """Return the dataset with copies of a split's 8-bit images. Their nodata stays."""
    scenes = {}
    for scene in dataset.split(split):
        with rasterio.open(scene.image[0]) as image:
            pixels, valid = image.read(), image.dataset_mask()
            place = {"crs": image.crs, "transform": image.transform}
        count, height, width = pixels.shape
        size = {"count": count, "height": height, "width": width, "dtype": "uint8"}
        file = folder / f"{scene.id}.tif"
        with rasterio.open(file, "w", "GTiff", photometric="minisblack", **size, **place) as copy:
            copy.write(np.clip(change(pixels), 0, 255).round().astype(np.uint8))
            copy.write_mask(valid)
        scenes[scene.id] = replace(scene, image=(file,))
    return replace(dataset, scenes=dataset.scenes | scenes)


def _score(run: Path, dataset: Dataset, images: Dataset, split: str) -> float:
    with tempfile.TemporaryDirectory() as maps:
        rsseg_tf.predict(run, images, maps, split=split, silence=["other-values"])
        return float(rsseg_tf.evaluate(dataset, maps, split=split)["full"]["mean_iou"])


def command(
    dataset: Annotated[str, Argument(help="A dataset file; FILE:NAME picks a split set.")],
    runs: Annotated[list[Path], Argument(help="Runs that were trained on it.")],
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
) -> None:
    """Score runs on images faded three tenths towards grey, and with noise of 8 grey levels."""
    data = trial_of(dataset, Path()).dataset
    with tempfile.TemporaryDirectory() as folder:
        kinds = [data]
        for name, change in CHANGES.items():
            (own := Path(folder, name)).mkdir()
            kinds.append(_changed(data, split, change, own))
        jobs = [(run, data, images, split) for run in runs for images in kinds]
        scores = np.reshape(side_by_side(_score, jobs), (len(runs), -1))
    rows = [
        (run, f"{own[0]:.3f}", *(f"{100 * (score - own[0]):+.1f}" for score in own[1:]))
        for run, own in zip(runs, scores, strict=True)
    ]
    print(table(("run", "mean IoU", *(f"{name}, points" for name in CHANGES)), rows))


if __name__ == "__main__":
    run_script(command)
