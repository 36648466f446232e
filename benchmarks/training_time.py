"""python -m benchmarks.training_time DATASET...: the whole of `train`, against a release's."""

import os
import re
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from benchmarks.contest import slug
from benchmarks.timers import Cost, Rows, cost_of, program
from rsseg_tf.cli.shell import run_script
from rsseg_tf.support.console import table


def _cost(code: Path, dataset: Path, recipe: str, run: Path) -> Cost:
    """Python takes the package from the folder that it is started in."""
    with tempfile.TemporaryDirectory(dir=run.parent) as cache, chdir(code):
        os.environ["RSSEG_TF_CACHE"] = cache
        return cost_of(
            program("train", dataset, f"--recipe={recipe}", f"--out={run}", "--overwrite")
        )


def command(
    datasets: Annotated[list[Path], Argument(help="Dataset files with absolute paths.")],
    recipe: Annotated[list[str] | None, Option(help="Of today's code; by default quick.")] = None,
    release: Annotated[str, Option(help="The commit whose `quick` is the measure.")] = "47f4587",
    out: Annotated[Path, Option(help="For the runs.")] = Path("runs/training_time"),
) -> None:
    """Train once with each, one after the other, on all cores and from an empty cache."""
    (code := out.absolute() / release).mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", release, "rsseg_tf"], check=True, capture_output=True
    )
    subprocess.run(["tar", "-x", "-C", code], input=archive.stdout, check=True)
    rows = Rows()
    for file in datasets:
        name = code.parent / slug(file.stem)
        (earlier := Path(f"{name}.yaml")).write_text(
            re.sub("format: 4", "format: 3", file.read_text())
        )
        costs = {f"quick of {release}": _cost(code, earlier, "quick", Path(f"{name}-{release}"))}
        for own in recipe or ["quick"]:
            costs[own] = _cost(Path.cwd(), file.absolute(), own, Path(f"{name}-{own}"))
        first, *_ = costs.values()
        for label, (seconds, busy, megabytes) in costs.items():
            figures = f"{seconds:.0f}", f"{seconds / first.seconds:.2f}", f"{busy:.0f}"
            rows.append(
                (file.stem, label, *figures, f"{busy / first.busy:.2f}", f"{megabytes:.0f}")
            )
    print(table(("data", "recipe", "seconds", "ratio", "of a core", "ratio", "MB"), rows, left=2))


if __name__ == "__main__":
    run_script(command)
