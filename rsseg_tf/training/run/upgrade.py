"""Migrating the records and checkpoints of runs of earlier formats."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.schema import as_bounds
from rsseg_tf.raster.scene import Bounds
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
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
    message = (
        "its scenes do not decode to the pixels and labels that it began with, as they were "
        "changed or this release reads them more correctly; pass --overwrite to start again"
    )
    note(Finding("other-pixels", message, file=run.path))
    return plan.data_digest


def kept_shared_ground(record: Mapping[str, Any]) -> bool:
    """Whether a run began when ground that the splits share was still trained on."""
    return "blocks" not in record


def upgraded_blocks(
    record: Mapping[str, Any], dataset: Dataset
) -> dict[str, tuple[Bounds | str, ...]]:
    """Return the blocks of a run's scenes. Without a record, they are the dataset file's."""
    if "blocks" not in record:
        return {scene.id: scene.blocks for scene in dataset.scenes.values()}
    return {
        scene_id: tuple(block if isinstance(block, str) else as_bounds(block) for block in blocks)
        for scene_id, blocks in record["blocks"].items()
    }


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
