"""python -m benchmarks.counting DATASET: how well the default finds and counts points."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.support.console import table

MEASURES = {
    "f1": ".3f", "precision": ".3f", "recall": ".3f", "rmse": ".2f", "relative_count_error": "+.1%",
}  # fmt: skip


def command(
    dataset: Annotated[Path, Argument(help="A dataset file with a class of points.")],
    seeds: Annotated[int, Option(help="How many to train.")] = 2,
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    out: Annotated[Path, Option(help="For the runs and their points.")] = Path("runs/counting"),
) -> None:
    """Train with the default settings, and score the first class of points."""
    rows, results = Rows(), []
    for seed in range(seeds):
        run = rsseg_tf.train(dataset, out=out / f"run{seed}", seed=seed)
        maps, points = out / f"{split}{seed}", out / f"{split}{seed}.gpkg"
        rsseg_tf.predict(run, dataset, maps, split=split, objects=points, overwrite=True)
        own, *_ = rsseg_tf.evaluate(dataset, maps, split=split, objects=points)["points"].values()
        cells = (
            "{0:{3}} [{1:{3}}, {2:{3}}]".format(own[key], *own["intervals"][key], form)
            for key, form in MEASURES.items()
        )
        rows.append((f"seed {seed}", *cells))
        results.append([own[key] for key in MEASURES])
    rows.append(("mean", *map(format, np.mean(results, 0), MEASURES.values())))
    print(table(("", *MEASURES), rows))


if __name__ == "__main__":
    run_script(command)
