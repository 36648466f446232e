"""Migrating the records and checkpoints of runs of earlier formats."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rsseg_tf.support.console import note
from rsseg_tf.training.run.checkpoints import Checkpoint
from rsseg_tf.training.run.folder import Run

if TYPE_CHECKING:
    from rsseg_tf.training.plan import Plan
    from rsseg_tf.training.run.trainer import Trainer


def upgraded_digest(run: Run, plan: "Plan") -> str | None:
    """Return a run's `data_digest` in today's format.

    It is of decoded pixels, so it also changes where a file is now read more correctly. Format 3
    read nearly all files as today's does, so there a file that is newer than the run is the cause.
    """
    record = run.record()
    stored, format = record.get("data_digest"), int(record.get("format", 1))
    if format > 3:
        return stored
    if stored == hashlib.sha256(repr(list(plan.data_facts)).encode()).hexdigest():
        return plan.data_digest
    if plan.dataset is None or record.get("scenes") != plan.scene_ids:
        return stored
    began = (run.path / "recipe.yaml").stat().st_mtime_ns
    if format == 3 and any(f.exists() and f.stat().st_mtime_ns > began for f in plan.dataset.files):
        return stored
    note(
        f"warning: {run.path}: its scenes do not decode to the pixels that it began with; this "
        "release reads some files more correctly. If you have changed them, pass --overwrite"
    )
    return plan.data_digest


def upgraded_checkpoint(
    checkpoint: Checkpoint, record: Mapping[str, Any], trainer: "Trainer"
) -> Checkpoint:
    """Return a checkpoint with values for today's variables."""
    format = int(record.get("format", 1))
    if checkpoint.format > 1 or format > 2:
        return checkpoint
    names = [variable.name for variable in trainer.step.variables]
    values, best, progress = checkpoint.variables, checkpoint.best_weights, checkpoint.progress
    if format == 1:
        values = _add_gains(values, names)
        best = _add_gains(best, [weight.name for weight in trainer.plan.network.weights])
        progress = replace(progress, best_mean_iou=None)  # it counted classes that the truth lacks
    if trainer.plan.recipe.optimizer.name == "sgd" and len(values) == len(names):
        # Keras's velocity is the last step itself. Today's, times minus the rate, is that step.
        rate = dict(zip(names, values, strict=True))["learning_rate"]
        pairs = zip(names, values, strict=True)
        values = [value / -rate if name.endswith("_momentum") else value for name, value in pairs]
    return Checkpoint(progress, values, best)


def _add_gains(values: list[np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    """The convolutions behind VGG16 had no gains, which is the same as gains of 1."""
    if len(values) != len(names) - names.count("gain"):
        return values
    stored = iter(values)
    return [np.ones((), np.float32) if name == "gain" else next(stored) for name in names]
