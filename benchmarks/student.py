"""python -m benchmarks.student DATASET...: `distil` on one half, and how it maps the other."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import shapely
from typer import Argument, Option

import rsseg_tf
from benchmarks.contest import Trial, trained, trial_of
from benchmarks.timers import Rows, isolated, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.places import Place
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.inference.speed import pixels_per_second
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import table
from rsseg_tf.vector.shapes.regions import block_shape

MANY = 10  # scenes, of which every other one is taken; fewer are each cut in two
ROUNDS = 5


def _half(scene: Scene, eastern: bool) -> Scene:
    blocks = []
    for shape in map(block_shape, scene.blocks or [Place.of(scene).grid.bounds()]):
        west, south, east, north = shape.bounds
        half = shapely.box((west + east) / 2, south, east if eastern else west, north)
        blocks.append(shape.intersection(half).wkt)
    return replace(scene, blocks=tuple(blocks))


def halves(dataset: Dataset, split: str) -> list[Dataset]:
    """Return the dataset twice, each time with one half of the split's ground."""
    scenes = dataset.split(split)
    parts = [scenes[::2], scenes[1::2]]
    if len(scenes) < MANY:
        parts = [[_half(scene, eastern) for scene in scenes] for eastern in (False, True)]
    return [
        replace(dataset, scenes={s.id: s for s in own}, splits={split: tuple(s.id for s in own)})
        for own in parts
    ]


def _scores(trial: Trial, split: str, seed: int) -> dict[Path, list[float]]:
    taught, other = halves(trial.dataset, split)
    teacher = trained(trial, "quick", seed)
    student = rsseg_tf.distil(teacher, taught, Path(f"{teacher}-student-{split}"), split=split)
    scores = {}
    for run in (teacher, student):
        rsseg_tf.predict(run, trial.dataset, run / "maps", split=split, overwrite=True)
        found = (
            rsseg_tf.evaluate(own, run / "maps", split=split) for own in (trial.dataset, other)
        )
        scores[run] = [own["full"]["mean_iou"] for own in found]
    return scores


def _speeds(runs: list[Path]) -> list[float]:
    predictors = [Predictor.load(run) for run in runs]
    return list(np.median([list(map(pixels_per_second, predictors)) for _ in range(ROUNDS)], 0))


def command(
    datasets: Annotated[list[str], Argument(help="Dataset files, as for benchmarks.contest.")],
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    seed: Annotated[int, Option(min=0, help="That of the runs of quick.")] = 0,
    out: Annotated[Path, Option(help="That of benchmarks.contest.")] = Path("runs/contest"),
) -> None:
    """Teach a student with `quick` on half of a split's imagery, without its labels."""
    trials, rows = [trial_of(argument, out) for argument in datasets], Rows()
    results = side_by_side(_scores, [(trial, split, seed) for trial in trials])
    for trial, scores in zip(trials, results, strict=True):
        speeds, (taught, own) = isolated(_speeds, list(scores)), scores.values()
        gains = (f"{100 * gain:+.1f}" for gain in np.subtract(own, taught))
        rows.append((trial.name, f"{own[0]:.3f}", *gains, f"{speeds[1] / speeds[0]:.1f}"))
    header = ("data", "mean IoU", "points over the teacher", "on the other half", "times as fast")
    print(table(header, rows))


if __name__ == "__main__":
    run_script(command)
