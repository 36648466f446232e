"""python -m benchmarks DUBAI"""

import platform
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from benchmarks import (
    crf_speed,
    default_map,
    growth,
    memory,
    networks,
    train_step,
)
from benchmarks.workspace import Workspace
from rsseg_tf.cli.shell import run_script
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.support.console import table
from rsseg_tf.support.parallel import usable_cores

CASES = {
    "default": default_map.default,
    "seams": default_map.seams,
    "growth": growth.growth,
    "step": train_step.step,
    "predict": networks.predict,
    "peer": networks.peer,
    "int8": networks.int8,
    "crf": crf_speed.crf,
    "scaling": growth.scaling,
    "pipeline": growth.pipeline,
    "startup": growth.startup,
    "memory": memory.step_memory,
}


def command(
    dubai: Annotated[Path, Argument(help="The folder that holds 'Tile 1', 'Tile 2', ...")],
    only: Annotated[list[str] | None, Option(help=f"Only this case: {', '.join(CASES)}.")] = None,
    out: Annotated[Path, Option(help="For mosaics, models and caches; 20 GB.")] = Path(
        "runs/benchmarks"
    ),
    peer: Annotated[
        Path | None, Option(help="A Python with peer-requirements.txt installed.")
    ] = None,
) -> None:
    """Measure every figure in the docs. Run nothing else meanwhile."""
    for name in only or ():
        if name not in CASES:
            raise InputError(unknown("case", name, CASES))
    workspace = Workspace(dubai.absolute(), out.absolute(), peer)
    print(f"{usable_cores()} core(s), {platform.platform()}")
    for name in only or CASES:
        header, *rows = CASES[name](workspace)
        print(f"\n## {name}\n\n{table(header, rows)}", flush=True)


if __name__ == "__main__":
    run_script(command)
