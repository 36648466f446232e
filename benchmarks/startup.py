"""Small jobs, in which starting up is most of the time."""

import os
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from benchmarks.timers import Cost, Rows, cost_of, program
from benchmarks.workspace import Workspace

ROUNDS = 3


def _uncached(command: list[str]) -> Cost:
    with TemporaryDirectory() as cache, patch.dict(os.environ, RSSEG_TF_CACHE=cache):
        return cost_of(command)


def startup(workspace: Workspace) -> Rows:
    image, label = workspace.mosaic(512)
    commands = {
        "`--help`": program("--help"),
        "`evaluate`": program("evaluate", label, label, "--classes", workspace.dataset.path),
    }
    for name in ("lite", "quick", "aspp_decoder"):
        out = ("--out", workspace.folder / "map.tif", "--overwrite")
        commands[f"`predict` with `{name}`"] = program("predict", workspace.run(name), image, *out)
    rows: Rows = [("Command", "Seconds", "MB", "With an empty cache, seconds", "MB")]
    for name, command in commands.items():
        row = [name]
        for measure in (cost_of, _uncached)[: 1 + ("predict" in command)]:
            seconds, _, megabytes = np.median([measure(command) for _ in range(ROUNDS)], 0)
            row += [f"{seconds:.2f}", f"{megabytes:.0f}"]
        rows.append(row + [""] * (5 - len(row)))
    return rows
