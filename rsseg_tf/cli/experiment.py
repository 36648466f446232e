"""The arguments of every experiments/<paper>/run.py."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from rsseg_tf.cli.options import Plugin, Silence
from rsseg_tf.cli.shell import AsJson, assignments, exit_on_signal, run_script
from rsseg_tf.errors import InputError
from rsseg_tf.support.plugins import load_plugins


def main(folder: Path, arguments: list[str] | None = None) -> None:
    """Run the paper whose rows.yaml and reported.csv are in `folder`."""

    def command(
        potsdam: Annotated[
            Path | None, Option(help="The folder from `rsseg-tf prepare potsdam`.")
        ] = None,
        vaihingen: Annotated[Path | None, Option(help="The same for Vaihingen.")] = None,
        dataset: Annotated[
            str | None, Option(help="Run the comparison on any dataset file.")
        ] = None,
        hours: Annotated[
            float | None, Option(help="With --dataset: shrink the rows to take about this long.")
        ] = None,
        smoke: Annotated[bool, Option("--smoke", help="A few steps on synthetic data.")] = False,
        show: Annotated[bool, Option("--list", help="List the rows and tables.")] = False,
        row: Annotated[list[str] | None, Option(help="Only this row; may be repeated.")] = None,
        table: Annotated[list[str] | None, Option(help="Only this table; may be repeated.")] = None,
        plugin: Plugin = None,
        add_model: Annotated[
            list[str] | None, Option(metavar="NAME", help="Give this network a row in each table.")
        ] = None,
        out: Annotated[Path, Option(help="For the runs and tables.")] = Path("runs") / folder.name,
        seeds: Annotated[str, Option(help="Seeds to average over, such as 0,1,2.")] = "0",
        split: Annotated[
            str, Option(help="official, or for subpixel_spp also paper.")
        ] = "official",
        steps: Annotated[int | None, Option(help="Training steps for every row.")] = None,
        tile: Annotated[int | None, Option(help="The side of a training tile.")] = None,
        batch_size: Annotated[int | None, Option(help="Tiles in a step.")] = None,
        values: Annotated[
            list[str] | None, Option("--set", metavar="KEY=VALUE", help="A recipe key.")
        ] = None,
        weights: Annotated[
            list[str] | None, Option(metavar="BACKBONE=SOURCE", help="A file, a folder or hf://.")
        ] = None,
        engine: Annotated[str, Option(help="auto, tensorflow or onnx.")] = "auto",
        scheduler: Annotated[
            str | None, Option(metavar="ADDRESS", help="Map the scenes on this Dask cluster.")
        ] = None,
        silence: Silence = None,
        overwrite: Annotated[bool, Option("--overwrite", help="Train the rows again.")] = False,
        plan: Annotated[
            bool, Option("--plan", help="Only count each training's steps, memory and hours.")
        ] = False,
        gpu_memory: Annotated[
            float | None, Option(metavar="GIB", help="Fit the rows to a card of this size.")
        ] = None,
        tflops: Annotated[
            float | None, Option(help="With --plan: the rate to estimate the hours at.")
        ] = None,
        as_json: AsJson = False,
    ) -> None:
        """Train and score a paper's rows, and write its tables, its figures and one HTML page."""
        from rsseg_tf.experiments.runner import Selection, list_rows, plan_paper, run_paper
        from rsseg_tf.experiments.trials import Options

        load_plugins(plugin)
        if show:
            print(list_rows(folder, add_model or ()))
            return
        if not all(seed.strip().isdecimal() for seed in seeds.split(",")):
            raise InputError(
                f"--seeds {seeds}: expected numbers with commas between, such as 0,1,2"
            )
        for flag, value in (("--gpu-memory", gpu_memory), ("--tflops", tflops)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} {value:g}: expected a number above 0")
        if (as_json or tflops) and not plan:
            raise InputError("--json and --tflops go with --plan")
        overrides = assignments(values, steps=steps, tile=tile, batch_size=batch_size)
        options = Options(
            out, overrides, assignments(weights), engine, overwrite, gpu_memory, scheduler
        )
        selection = Selection(
            benchmarks={k: v for k, v in (("potsdam", potsdam), ("vaihingen", vaihingen)) if v},
            dataset=dataset,
            smoke=smoke,
            rows=row or (),
            tables=table or (),
            seeds=sorted({int(seed) for seed in seeds.split(",")}),
            split=split,
            hours=hours,
            models=add_model or (),
        )
        with exit_on_signal():
            if plan:
                print(plan_paper(folder, options, selection, tflops, as_json))
                return
            outcome = run_paper(folder, options, selection, silence or ())
        print(outcome.tables)
        if outcome.failure:
            raise outcome.failure

    run_script(command, arguments)
