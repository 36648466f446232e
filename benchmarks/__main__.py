"""python -m benchmarks DUBAI: every figure on speed and memory."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from benchmarks import (
    checks_cost,
    crf_speed,
    geodeep,
    growth,
    label_cost,
    mapping,
    pipeline,
    startup,
    teach_cost,
    train_step,
)
from benchmarks.page import PAGE, machine, write_section
from benchmarks.workspace import Others, Workspace
from rsseg_tf.cli.shell import run_script
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.support.console import table

CASES = {
    "mapping": mapping.mapping,
    "checks": checks_cost.checks_cost,
    "geodeep": geodeep.geodeep,
    "startup": startup.startup,
    "growth": growth.growth,
    "label": label_cost.label_cost,
    "strokes": label_cost.stroke_growth,
    "teach": teach_cost.teach_cost,
    "step": train_step.step,
    "pipeline": pipeline.pipeline,
    "crf": crf_speed.crf,
}


def command(
    dubai: Annotated[Path, Argument(help="The folder that holds 'Tile 1', 'Tile 2', ...")],
    drone: Annotated[Path | None, Option(help="The drone set's dataset file.")] = None,
    peer: Annotated[Path | None, Option(help="A Python with peer-requirements.txt.")] = None,
    geodeep: Annotated[Path | None, Option(help="That program, installed on its own.")] = None,
    only: Annotated[list[str] | None, Option(help=f"Only this one: {', '.join(CASES)}.")] = None,
    write: Annotated[bool, Option(help=f"Put the tables into docs/{PAGE.name}.")] = False,
    out: Annotated[Path, Option(help="For mosaics, models and caches.")] = Path("runs/benchmarks"),
) -> None:
    """Measure every figure on speed and memory. Run nothing else meanwhile."""
    for name in only or ():
        if name not in CASES:
            raise InputError(unknown("case", name, CASES))
    if write and only and machine() not in PAGE.read_text("utf-8"):
        raise InputError(f"{PAGE}: has the figures of another machine, so measure all of them")
    others = Others(*(path and path.absolute() for path in (peer, geodeep, drone)))
    workspace, start = Workspace(dubai.absolute(), out.absolute(), others), time.monotonic()
    print(machine())
    for name in only or CASES:
        rows = CASES[name](workspace)
        text = table(rows[0], rows[1:]) if rows else "This was not run, for lack of what it needs."
        print(
            f"\n## {name}, after {(time.monotonic() - start) / 60:.0f} minutes\n\n{text}",
            flush=True,
        )
        if write:
            write_section(name, text)
    if write:
        write_section("machine", machine())


if __name__ == "__main__":
    run_script(command)
