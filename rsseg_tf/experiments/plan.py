"""`--plan`: the steps, memory and hours of each training, counted without running it."""

import math
from collections.abc import Sequence
from typing import Any

from rsseg_tf.experiments.jobs import ScoringJob
from rsseg_tf.experiments.trials import Trial
from rsseg_tf.raster.grids.boxes import grid_tiles
from rsseg_tf.support import console
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.memory import GIB
from rsseg_tf.training.devices.hardware import TrainingDevice
from rsseg_tf.training.devices.memory_budget import (
    HEADROOM,
    RESERVE_GIB,
    MemoryFit,
    StepCost,
    with_allowance,
)
from rsseg_tf.training.dry_run import release_memory

# What a GTX 1080 Ti is taken to sustain, from the times that two papers report for 100,000 steps of
# 6 tiles. At this rate the ASPP decoder takes 20 hours, against its reported 21. The dual path's 6
# hours show that a light network is bound by memory instead, at 28 tiles of 512 px a second.
TFLOPS = 4.6
FASTEST_PIXELS = 100_000 * 6 * 512**2 / (6 * 3600)
_SHAPING = {
    "model",
    "model_options",
    "tile",
    "batch_size",
    "loss",
    "precision",
    "xla",
    *MemoryFit._fields,
}


def plan_trainings(
    trainings: Sequence[Sequence[ScoringJob]], device: TrainingDevice, tflops: float
) -> list[dict[str, Any]]:
    entries, counted = [], dict[str, dict[str, Any]]()
    with console.tracking("counting", trainings) as tracked:
        for jobs in tracked:
            trial, recipe = jobs[0].trial, jobs[0].trial.recipe
            settings, pretrained = recipe.model_dump(include=_SHAPING), bool(recipe.pretrained)
            key = digest_of(settings, pretrained, trial.channel_counts, recipe.optimizer.name)
            if key not in counted:
                counted[key] = _step(trial, device)
                release_memory()
            step, steps = counted[key], steps_of(trial)
            # In forward passes of a tile: the backward pass counts two, and a replay one.
            passes = steps * recipe.batch_size * (4 if step["recompute"] else 3) / device.replicas
            passes += _validated_tiles(trial, steps) + sum(map(mapped_tiles, jobs))
            seconds = max(
                2 * step["multiply_adds"] / (TFLOPS * 1e12), recipe.tile**2 / FASTEST_PIXELS / 3
            )
            entries.append(
                {
                    "data": trial.benchmark.name,
                    "row": trial.row,
                    "rows": list(dict.fromkeys(job.trial.row for job in jobs)),
                    "seed": recipe.seed,
                    "model": recipe.model,
                    "steps": steps,
                    "batch_size": recipe.batch_size,
                    "tile": recipe.tile,
                    **step,
                    "estimated_hours": round(passes * seconds * TFLOPS / tflops / 3600, 2),
                    "finished": all(job.trial.result(job.part) for job in jobs),
                }
            )
    return entries


def _step(trial: Trial, device: TrainingDevice) -> dict[str, Any]:
    step_cost = StepCost(trial.recipe, trial.channel_counts, device.replicas)
    fit = step_cost.choose(device.gib)
    needed = with_allowance(step_cost.counted(fit))
    return {
        **fit._asdict(),
        "counted_gib": round(step_cost.counted(fit) / GIB, 2),
        "memory_gib": round(needed, 2),
        "fits": needed <= device.gib,
        "multiply_adds": step_cost.multiply_adds,
    }


def steps_of(trial: Trial) -> int:
    recipe = trial.recipe
    if recipe.steps:
        return recipe.steps
    boxes = list(map(trial.benchmark.box_of, trial.dataset.split("train")))
    tiles = max(1, sum(box.area for box in boxes) // recipe.tile**2)
    if recipe.sampling.method == "grid":
        tiles = sum(len(grid_tiles(box, recipe.tile, recipe.sampling.overlap)) for box in boxes)
    return math.ceil((recipe.epochs or 0) * tiles * recipe.sampling.passes / recipe.batch_size)


def _validated_tiles(trial: Trial, steps: int) -> float:
    recipe, data = trial.recipe, trial.dataset
    pixels = sum(trial.benchmark.box_of(data.scenes[i]).area for i in data.splits.get("val", ()))
    times = math.ceil(steps / recipe.validate_every)
    return times * min(pixels, recipe.validation_pixels) / recipe.tile**2


def mapped_tiles(job: ScoringJob) -> float:
    (data, split), recipe = job.trial.scored_on(job.part), job.trial.recipe
    side = recipe.predict.window or recipe.tile
    boxes = map(job.trial.benchmark.box_of, data.split(split))
    windows = sum(len(grid_tiles(box, side, recipe.predict.overlap)) for box in boxes)
    return windows * (side / recipe.tile) ** 2 * (8 if recipe.predict.tta else 1)


def format_plan(entries: Sequence[dict[str, Any]], device: TrainingDevice, tflops: float) -> str:
    header = ("data", "row", "seed", "steps", "batch", "fitted by", "GiB", "hours", "")
    rows = [
        (
            entry["data"],
            ", ".join(entry["rows"]),
            entry["seed"],
            f"{entry['steps']:,}",
            f"{entry['batch_size']} x {entry['tile']} px",
            MemoryFit(entry["accumulate"], entry["recompute"]).changes,
            f"{entry['memory_gib']:.1f}",
            f"{entry['estimated_hours']:.1f}",
            "finished" if entry["finished"] else "" if entry["fits"] else "DOES NOT FIT",
        )
        for entry in entries
    ]
    hours = sum(entry["estimated_hours"] for entry in entries)
    left = sum(entry["estimated_hours"] for entry in entries if not entry["finished"])
    total = f"Total: {len(entries)} training(s), about {hours:.0f} hours ({hours / 24:.1f} days)"
    lines = [
        console.table(header, rows, 2),
        "",
        total + (f", of which {left:.0f} are in unfinished rows." if left < hours else "."),
        f"Memory is for {device.name}, with {device.gib:.3g} GiB: {HEADROOM:g} times the tensors "
        f"that are counted in a step, plus {RESERVE_GIB:g} GiB for CUDA and cuDNN.",
        f"Hours are estimates, not measurements: the counted work of training, validating and "
        f"mapping at {tflops:g} TFLOP/s (--tflops; {TFLOPS:g} is assumed for a GTX 1080 Ti). "
        "The CRF, which runs on the CPU, is not counted.",
    ]
    return "\n".join(lines)
