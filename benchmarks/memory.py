"""The memory that `--plan` counts for a training step, against the peak of a real one."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timers import Rows, isolated, memory
from rsseg_tf import load_dataset, load_recipe
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.synthetic import write_town
from rsseg_tf.support.console import table
from rsseg_tf.support.memory import GIB
from rsseg_tf.training.devices.memory_budget import (
    ChannelCounts,
    MemoryFit,
    StepCost,
    with_allowance,
)
from rsseg_tf.training.dry_run import try_step

# The recipe, the network and how it is fitted; each at its paper's tile size and batch.
STEPS = (
    ("dual_path", "dual_path", MemoryFit()),
    ("fsn", "fsn", MemoryFit()),
    ("subpixel_spp", "subpixel_spp", MemoryFit()),
    ("subpixel_spp", "subpixel_spp", MemoryFit(recompute=True)),
    ("fsn", "hsn", MemoryFit(recompute=True)),
    ("subpixel_spp", "unet", MemoryFit(accumulate=2)),
)


def _measure(town: Path, paper: str, model: str, fit: MemoryFit) -> list[str]:
    os.environ["RSSEG_TF_CACHE"] = str(town.parent / "cache")
    from rsseg_tf import models  # noqa: F401  # loads TensorFlow quietly

    inputs = {"bands": None, "heights": ["ndsm"]}
    changes = {"model": model, "pretrained": None, "inputs": inputs, **fit._asdict()}
    recipe, dataset, before = load_recipe(paper, changes), load_dataset(town), memory("VmRSS")
    try_step(dataset, recipe, town.parent / "run")
    grown = (memory() - before) * 1e6
    counted = StepCost(recipe, ChannelCounts(len(dataset.table), len(dataset.bands), 1)).counted(
        fit
    )
    figures = (counted / GIB, grown / GIB, with_allowance(counted))
    shape = f"{recipe.batch_size} x {recipe.tile} px"
    return [model, shape, str(fit.accumulate), str(fit.recompute), *(f"{x:.1f}" for x in figures)]


def step_memory(_: object = None) -> Rows:
    """Measure how far a process's resident memory grows in a first step, on synthetic scenes."""
    header = ("network", "batch", "accumulate", "recompute", "counted GiB", "measured", "planned")
    with TemporaryDirectory() as folder:
        town = write_town(Path(folder), 640, train=1, val=1, test=1)
        return [header, *(isolated(_measure, town, *step) for step in STEPS)]


def command() -> None:
    """Hold the counted memory of training steps against their peak on the CPU; needs 14 GB."""
    header, *rows = step_memory()
    print(table(header, rows))


if __name__ == "__main__":
    run_script(command)
