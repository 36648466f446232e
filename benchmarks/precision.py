"""python -m benchmarks.precision DATASET...: what 8 bits cost in mean IoU."""

from pathlib import Path
from typing import Annotated

import numpy as np
import rasterio
from typer import Argument, Option

import rsseg_tf
from benchmarks.contest import Trial, trained, trial_of
from benchmarks.timers import side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.support.console import table


def _row(trial: Trial, recipe: str, split: str, seed: int) -> list[str]:
    run, scores = trained(trial, recipe, seed), []
    for precision in ("float32", "int8"):
        maps = run / f"maps-{precision}"
        rsseg_tf.predict(run, trial.dataset, maps, split=split, precision=precision, overwrite=True)
        scores.append(rsseg_tf.evaluate(trial.dataset, maps, split=split)["full"]["mean_iou"])
    change, changed, pixels = f"{100 * (scores[1] - scores[0]):+.2f}", 0, 0
    for scene in trial.dataset.split(split):
        with (
            rasterio.open(run / f"maps-float32/{scene.id}.tif") as exact,
            rasterio.open(run / f"maps-int8/{scene.id}.tif") as rough,
        ):
            changed += int(np.count_nonzero(exact.read() != rough.read()))
            pixels += int(np.count_nonzero(exact.dataset_mask()))
    return [trial.name, recipe, *(f"{s:.4f}" for s in scores), change, f"{changed / pixels:.2%}"]


def command(
    datasets: Annotated[list[str], Argument(help="Dataset files, as for benchmarks.contest.")],
    recipe: Annotated[list[str] | None, Option(help="By default quick and lite.")] = None,
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    seed: Annotated[int, Option(min=0, help="That of the runs.")] = 0,
    out: Annotated[Path, Option(help="That of benchmarks.contest.")] = Path("runs/contest"),
) -> None:
    """Score one seed of each recipe in both precisions."""
    names = recipe or ["quick", "lite"]
    jobs = [(trial_of(own, out), name, split, seed) for name in names for own in datasets]
    header = ("data", "model", "float32", "int8", "points", "labels changed")
    print(table(header, side_by_side(_row, jobs), left=2))


if __name__ == "__main__":
    run_script(command)
