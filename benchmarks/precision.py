"""python -m benchmarks.precision DATASET...: what 8 bits cost in mean IoU."""

from pathlib import Path
from typing import Annotated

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
    change = f"{100 * (scores[1] - scores[0]):+.2f}"
    return [trial.name, recipe, *(f"{score:.4f}" for score in scores), change]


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
    print(table(("data", "model", "float32", "int8", "points"), side_by_side(_row, jobs), left=2))


if __name__ == "__main__":
    run_script(command)
