"""python -m benchmarks.deeplab RUN...: runs against smp's DeepLabV3+, trained on their tiles."""

import subprocess
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np
from scipy.special import softmax
from typer import Argument, Option

import rsseg_tf
from benchmarks.peer_maps import write_map
from benchmarks.timers import Rows, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.differences import metric_of, paired_difference, unit_confusions
from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.saved.runs import read_record
from rsseg_tf.support.console import table

# The run's own optimizer, and the one that smp's examples use.
OPTIMIZERS = {"sgd": None, "adam": 2e-4}


def _dataset(run: Path) -> Dataset:
    return rsseg_tf.load_dataset(read_record(run)["dataset"])


def _write_batches(run: Path, folder: Path) -> None:
    """Write the very tiles that the run was trained on, in their order."""
    from rsseg_tf.training.plan import make_plan

    # isort: split
    from rsseg_tf.training.data.pipeline import Tiles

    plan = make_plan(_dataset(run), rsseg_tf.load_recipe(run / "recipe.yaml"))
    if len(plan.metadata.channels) != 3 or not plan.metadata.bands[0].is_8_bit:
        raise InputError(f"{run}: the peer takes three 8-bit bands only")
    batches = Tiles(plan.sampler, plan.recipe, plan.metadata).batches().as_numpy_iterator()
    pairs = [(x.astype(np.float16), y) for x, y in islice(batches, plan.steps)]
    for name, values in zip(("images", "labels"), zip(*pairs, strict=True), strict=True):
        np.save(folder / f"{name}.npy", np.stack(values))


def _peer(python: Path, run: Path, optimizer: str) -> dict[str, Any]:
    data, recipe = _dataset(run), rsseg_tf.load_recipe(run / "recipe.yaml")
    images: dict[str, np.ndarray] = {}
    for scene in data.split("test"):
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, dataset_view(data))
            images[scene.id] = np.moveaxis(reader.read(reader.grid.box)[0], 0, -1)
    boxes = {i: grid_tiles(Box(0, 0, *x.shape[:2]), recipe.tile, 0) for i, x in images.items()}
    with TemporaryDirectory() as scratch:
        _write_batches(run, folder := Path(scratch))
        np.save(folder / "windows.npy", [images[i][b.slices] for i in images for b in boxes[i]])
        numbers = (
            len(data.table),
            recipe.seed,
            optimizer,
            OPTIMIZERS[optimizer] or recipe.optimizer.lr,
        )
        command = (python, Path(__file__).with_name("peer_deeplab.py"), folder, *numbers)
        subprocess.run(list(map(str, command)), check=True)
        logits = iter(np.load(folder / "logits.npy"))
        for scene_id, image in images.items():
            sums = np.zeros((len(data.table), *image.shape[:2]))
            for box in boxes[scene_id]:
                sums[:, *box.slices] += softmax(next(logits), 0)
            write_map(folder / f"{scene_id}.tif", sums.argmax(0).astype(np.uint8))
        return rsseg_tf.evaluate(data, folder, blocks=True)


def _ours(run: Path) -> dict[str, Any]:
    with TemporaryDirectory() as maps:
        rsseg_tf.predict(run, data := _dataset(run), maps, overlap=0, engine="tensorflow")
        return rsseg_tf.evaluate(data, maps, blocks=True)


def command(
    runs: Annotated[list[Path], Argument(help="Runs of one recipe, one for each seed.")],
    peer: Annotated[Path, Option(help="A Python with peer-requirements.txt installed.")],
) -> None:
    """Train the peer for each run, from the same weights and on the same tiles, and score both."""
    results = {"ours": side_by_side(_ours, [(run,) for run in runs])}
    for name in OPTIMIZERS:
        results[f"smp, {name}"] = side_by_side(_peer, [(peer, run, name) for run in runs])
    counts, _ = unit_confusions(list(results.values()))
    rows: Rows = []
    for metric in ("overall_accuracy", "mean_iou"):
        for name, own in zip(results, counts, strict=True):
            seeds = ", ".join(f"{score:.3f}" for score in metric_of(own.sum(1), metric))
            lead = "" if name == "ours" else paired_difference(own, counts[0], metric).text(100, 1)
            rows.append((metric, name, seeds, lead))
    print(table(("score", "model", "by seed", "our lead in points"), rows, left=2))


if __name__ == "__main__":
    run_script(command)
