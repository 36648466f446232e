"""python -m benchmarks.teach_cost DATASET SCENE: a first and a later round, at two sizes."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
from typer import Argument

import rsseg_tf
from benchmarks.growth import write_repeated
from benchmarks.pretend_user import PretendUser
from benchmarks.timers import Rows, cost_of
from rsseg_tf.cli.shell import run_script
from rsseg_tf.support.console import table


def command(
    dataset: Annotated[Path, Argument(help="A dataset file.")],
    scene: Annotated[str, Argument(help="The id of one of its scenes.")],
) -> None:
    """Time `rsseg-tf teach` as a command, on the scene and on ten times its pixels."""
    data, rng = rsseg_tf.load_dataset(dataset), np.random.default_rng(0)
    user, rows = PretendUser(data, data.scenes[scene], 1), Rows()
    first = user.first(rng)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["RSSEG_TF_CACHE"] = str(folder / "cache")
        image, side = data.scenes[scene].image, round(user.truth.size**0.5)
        # The first, small one only has DINOv2 converted, which happens once on a machine.
        for number, length in enumerate((side // 2, side, round(side * 10**0.5))):
            file = write_repeated(folder / f"{length}.tif", image, length)
            teach = [sys.executable, "-m", "rsseg_tf", "teach", file, folder / "s.gpkg"]
            costs = []
            for dabs in [first, first + user.anywhere(rng, 10)][: number + 1]:
                user.save(dabs, folder / "s.gpkg")
                costs.append(cost_of([*teach, "--out", folder / str(length), "--whole"]))
            seconds = (f"{cost.seconds:.1f}" for cost in costs)
            ratio = f"{costs[-1].seconds / costs[0].seconds:.2f}"
            rows.append((f"{length} px", *seconds, ratio, *(f"{c.megabytes:.0f}" for c in costs)))
    header = ("first round, s", "later, s", "later / first", "first, MB", "later, MB")
    print(table(("image", *header), rows[1:]))


if __name__ == "__main__":
    run_script(command)
