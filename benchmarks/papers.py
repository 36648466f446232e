"""python -m benchmarks.papers DATASET...: how the papers' networks learn in minutes on one core."""

import csv
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.timers import Rows, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.evaluation.differences import paired_difference, unit_confusions
from rsseg_tf.support.console import table
from rsseg_tf.support.remote.remote_file import InputPath

VALIDATIONS = 10
SMALL = {"tile": 128, "batch_size": 4, "validation_pixels": 2_000_000}
RESNET_18 = {"model_options.backbone": "resnet18"}
CHANGES: dict[str, dict[str, Any]] = {
    "aspp_decoder": RESNET_18 | {"steps": 500},
    "subpixel_spp": RESNET_18 | {"steps": 500},
    "dual_path": {"steps": 500},
    # Its own rate is for VGG16's weights.
    "fsn": {"steps": 300, "tile": 64, "pretrained": "none", "optimizer.lr": 1e-4},
}
METRICS = ("overall_accuracy", "mean_iou")


class Training(NamedTuple):
    dataset: InputPath
    recipe: str
    with_height: bool
    run: Path


def _trainings(dataset: Dataset, recipe: str, out: Path) -> list[Training]:
    """A recipe that takes a height which the dataset has is also trained without it."""
    wanted = rsseg_tf.load_recipe(recipe).inputs.heights or ()
    has_height = bool(set(wanted) & set(heights_of(dataset.split("train"))))
    folder = out / dataset.path.parent.name
    return [
        Training(dataset.path, recipe, height, folder / (f"{recipe}-height" if height else recipe))
        for height in (False, True)[: 1 + has_height]
    ]


def _train(training: Training, scale: float) -> dict[str, Any]:
    changes = SMALL | CHANGES[training.recipe]
    changes["steps"] = round(scale * changes["steps"])
    changes["validate_every"] = max(1, changes["steps"] // VALIDATIONS)
    changes |= {} if training.with_height else {"inputs.heights": []}
    flags = [f"--recipe={training.recipe}", f"--out={training.run}"]
    flags += [f"--set={key}={value}" for key, value in changes.items()]
    if not (training.run / "model.keras").exists():
        train = [sys.executable, "-m", "rsseg_tf", "train", str(training.dataset)]
        subprocess.run([*train, *flags], check=True)
    maps = training.run / "maps"
    rsseg_tf.predict(training.run, training.dataset, maps, overlap=0, engine="tensorflow")
    return rsseg_tf.evaluate(training.dataset, maps, blocks=True)


def curve_ends(run: Path) -> list[str]:
    """Return the steps, the loss of the first and last tenth, and the last validation scores."""
    with (run / "history.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    losses = np.array_split([float(row["loss"]) for row in rows], 10)
    scores = [f"{float(row['val_mean_iou']):.3f}" for row in rows if row["val_mean_iou"]]
    ends = f"{losses[0].mean():.2f} to {losses[-1].mean():.2f}"
    return [rows[-1]["step"], ends, ", ".join(scores[-3:])]


def with_intervals(counts: np.ndarray) -> list[str]:
    """Return each score of (seeds, units, classes, classes): its difference from none at all."""
    found = (paired_difference(0 * counts, counts, metric) for metric in METRICS)
    return [score.text(digits=3).replace("+", "") for score in found]


def command(
    datasets: Annotated[list[Path], Argument(help="Dataset files with train, val and test.")],
    recipe: Annotated[list[str] | None, Option(help="Only this paper's; may be repeated.")] = None,
    scale: Annotated[float, Option(help="Take this many times the steps.")] = 1,
    out: Annotated[Path, Option(help="Finished trainings are kept here.")] = Path("runs/papers"),
) -> None:
    """Train each paper's recipe at a small scale, one on each core, and score the test split."""
    trainings = [
        training
        for name in recipe or CHANGES
        for file in datasets
        for training in _trainings(rsseg_tf.load_dataset(file.absolute()), name, out.absolute())
    ]
    results = side_by_side(_train, [(training, scale) for training in trainings])
    rows: Rows = []
    for index, training in enumerate(trainings):
        (before, counts), _ = unit_confusions(
            [[results[index - training.with_height]], [results[index]]]
        )
        gain = paired_difference(before, counts, "mean_iou").text(100, 1) * training.with_height
        name = training.recipe + ", with height" * training.with_height
        scores = [*curve_ends(training.run), *with_intervals(counts), gain]
        rows.append([training.dataset.parent.name, name, *scores])
    header = ["data", "network", "steps", "loss", "last validations", "accuracy", "mean IoU"]
    print(table([*header, "points from height"], rows, left=2))


if __name__ == "__main__":
    run_script(command)
