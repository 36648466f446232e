"""How long a training takes with all its rows: timed, or estimated from one that was."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from rsseg_tf.experiments.jobs import ScoringJob
from rsseg_tf.experiments.plan import mapped_tiles
from rsseg_tf.experiments.scale import VALIDATED_SHARE, VALIDATIONS
from rsseg_tf.experiments.trials import Trial
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.training.devices.hardware import training_device
from rsseg_tf.training.devices.memory_budget import StepCost, build_for
from rsseg_tf.training.dry_run import release_memory, time_step
from rsseg_tf.workflows import crf_search
from rsseg_tf.workflows.tune_crf import SAMPLE_PIXELS

CRF_SECONDS = 0.6e-6  # of one core, for a pixel
_COUNTED_SIDE = 128


class Timing(NamedTuple):
    start: float  # seconds to build and trace the network
    step: float


def timed(trial: Trial, gib: float | None) -> Timing:
    """Take some steps of a training, fitted to the device as it will be."""
    device = training_device()
    began = time.monotonic()
    fit = StepCost(trial.recipe, trial.channel_counts, device.replicas).choose(gib or device.gib)
    step, stepping = time_step(trial.benchmark.dataset, trial.fitted(fit), trial.run)
    release_memory()
    return Timing(time.monotonic() - began - stepping, step)


def multiply_adds_per_pixel(trial: Trial) -> float:
    from rsseg_tf.models.cost import count_multiply_adds

    recipe, side = trial.recipe, _COUNTED_SIDE
    if trial.code:  # whose builder would fetch its weights, and may take only the tile's size
        recipe, side = recipe.model_copy(update={"pretrained": None}), recipe.tile
    return max(1, count_multiply_adds(build_for(recipe, trial.channel_counts, side))) / side**2


class Duration(NamedTuple):
    fixed: float
    per_step: float

    @classmethod
    def of(cls, jobs: Sequence[ScoringJob], timing: Timing) -> "Duration":
        """`jobs` share a training."""
        recipe = jobs[0].trial.recipe
        # A step is worth three forward passes of its batch. Single tiles run less efficiently.
        per_tile = 1.5 * timing.step / (3 * recipe.batch_size)
        fixed = timing.start * (1.5 + 0.7 * len(jobs))
        for job in jobs:
            fixed += per_tile * (tiles := mapped_tiles(job))
            if method := job.trial.method:
                data = job.trial.dataset
                scenes = data.split("val" if data.splits.get("val") else "train")
                tuned = min(SAMPLE_PIXELS, sum(job.trial.benchmark.box_of(s).area for s in scenes))
                refined = tuned * crf_search.trials(method) + tiles * recipe.tile**2
                fixed += per_tile * tuned / recipe.tile**2 + CRF_SECONDS * refined / usable_cores()
        validating = per_tile * recipe.batch_size * VALIDATIONS * VALIDATED_SHARE
        return cls(fixed, timing.step + validating)


def steps_within(seconds: float, durations: Sequence[Duration]) -> int:
    """Return the steps that every training can take."""
    fixed, per_step = map(sum, zip(*durations, strict=True))
    return max(0, int((seconds - fixed) / per_step))
