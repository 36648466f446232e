"""A first and a later round of `teach`, as a command, at two sizes."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

import rsseg_tf
from benchmarks.growth import write_repeated
from benchmarks.pretend_user import PretendUser
from benchmarks.timers import Rows, cost_of, program
from benchmarks.workspace import Workspace


def teach_cost(workspace: Workspace) -> Rows:
    if workspace.others.drone is None:
        return []
    data, rng = rsseg_tf.load_dataset(workspace.others.drone), np.random.default_rng(0)
    scene = data.split("test")[0].id
    user, rows = PretendUser(data, data.scenes[scene], 1), Rows()
    first = user.first(rng)
    with TemporaryDirectory() as scratch, patch.dict(os.environ, RSSEG_TF_CACHE=scratch):
        folder = Path(scratch)
        image, side = data.scenes[scene].image, round(user.truth.size**0.5)
        # The first, small one only has DINOv2 converted, which happens once on a machine.
        for number, length in enumerate((side // 2, side, round(side * 10**0.5))):
            file = write_repeated(folder / f"{length}.tif", image, length)
            teach = program("teach", file, folder / "s.gpkg")
            costs = []
            for dabs in [first, first + user.anywhere(rng, 10)][: number + 1]:
                user.save(dabs, folder / "s.gpkg")
                costs.append(cost_of([*teach, "--out", folder / str(length), "--whole"]))
            seconds = (f"{cost.seconds:.1f}" for cost in costs)
            ratio = f"{costs[-1].seconds / costs[0].seconds:.2f}"
            rows.append(
                (
                    f"{length**2 / 1e6:.0f} million px",
                    *seconds,
                    ratio,
                    *(f"{c.megabytes:.0f}" for c in costs),
                )
            )
    header = ("First round, s", "Later, s", "Later / first", "First, MB", "Later, MB")
    return [("Image", *header), *rows[1:]]
