"""Self-training: a finished run learns on from its own labels of imagery that has none."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.saved.runs import locked
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.console import note
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import atomic
from rsseg_tf.training.data.samplers import Share, make_sampler
from rsseg_tf.training.job import TrainingJob
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.run.folder import LABELLED_ONLY, Run
from rsseg_tf.training.unlabelled.blocks import pseudo_labelled_blocks
from rsseg_tf.training.unlabelled.imagery import UnlabelledImagery

if TYPE_CHECKING:
    import tensorflow as tf

    from rsseg_tf.training.plan import Plan

STEPS, RATE = 2 / 3, 0.6  # as shares of those of the first training
UNLABELLED = 0.4  # the share of the tiles that have pseudo-labels
PIXELS = 0.08  # that are mapped, for each that the steps take in


def self_train(
    run: Run,
    dataset: Dataset,
    imagery: UnlabelledImagery,
    strategy: "tf.distribute.Strategy | None",
) -> None:
    """Give the run the further trained model, unless that validates worse.

    It always starts from the model of the labels alone. The same call resumes it.
    """
    with locked(run.path):
        first, second = run.path / LABELLED_ONLY, Run(run.path / "self-training")
        files = [file for scene in imagery.scenes for file in scene.inputs]
        start = content_hash(first if first.exists() else run.model)
        key = digest_of(start, imagery.scenes, file_stamps(files))
        record = run.record()
        outcome = record.get("self_training", {})
        if outcome.get("key") != key:
            if not first.exists():
                _copy(run.model, first)
            recipe = _further(run.recipe(), first)
            job = digest_of(key, recipe.fine_tune)  # a run that was moved starts this step again
            is_new = record.get("self_training_begun") != job
            run.update_record({"self_training_begun": job})

            def plan(begun: Recipe | None) -> "Plan":
                return _plan(dataset, recipe, begun, imagery)

            TrainingJob(second, recipe, None, plan, is_new).execute(strategy)
            before, after = (second.record()[k] for k in ("initial_score", "val_score"))
            outcome = {
                "key": key, "images": [str(scene.image[0]) for scene in imagery.scenes],
                "steps": recipe.steps, "before": before, "after": after, "kept": after >= before,
            }  # fmt: skip
            _copy(second.model if outcome["kept"] else first, run.model)
            scores = {key: second.record()[key] for key in ("val_score", "val_mean_iou")}
            if not outcome["kept"]:
                scores = {key: None if own is None else before for key, own in scores.items()}
            run.update_record({"self_training": outcome} | scores)
            shutil.rmtree(second.path)
            if not outcome["kept"]:
                first.unlink()
        note(_report(outcome, first))


def _copy(source: Path, target: Path) -> None:
    with atomic(target) as draft:
        shutil.copyfile(source, draft)


def _further(recipe: Recipe, model: Path) -> Recipe:
    """Its bank has as many labelled tiles as the first, whose features are then at hand."""
    assert recipe.steps is not None
    bank, optimizer = recipe.bank, recipe.optimizer
    changes = {
        "fine_tune": str(model.absolute()),
        "steps": max(1, round(STEPS * recipe.steps)),
        "seed": (recipe.seed + 1) % 2**31,
        "optimizer": optimizer.model_copy(update={"lr": RATE * optimizer.lr}),
        "bank": bank and bank.model_copy(update={"passes": bank.passes * STEPS * (1 - UNLABELLED)}),
        "validate_every": 10**9,  # one validation, so that luck has no choice among several
    }
    return recipe.model_copy(update=changes)


def _plan(
    dataset: Dataset, recipe: Recipe, begun: Recipe | None, imagery: UnlabelledImagery
) -> "Plan":
    from rsseg_tf.training.plan import make_plan

    plan = make_plan(dataset, recipe, begun)
    assert recipe.fine_tune is not None
    teacher = Predictor.load(recipe.fine_tune, dataset if dataset.bands_by_position else None)
    pixels = round(PIXELS * plan.steps * recipe.batch_size * recipe.crop**2)
    blocks = pseudo_labelled_blocks(teacher, imagery.scenes, recipe.tile, pixels)
    if not blocks:
        raise InputError(
            f"{listing((scene.image[0] for scene in imagery.scenes), 3)}: the model is sure of no "
            "pixel there, so it stays as the labels alone have trained it"
        )
    shares = [Share(plan.train, 1 - UNLABELLED), Share(blocks, UNLABELLED)]
    sampler = make_sampler(shares, recipe.crop, recipe.sampling, recipe.seed)
    mixed = replace(plan, shares=shares, sampler=sampler, pseudo_labelled=blocks)
    return mixed.having_seen(imagery.keys)


def _report(outcome: Mapping[str, Any], first: Path) -> str:
    before, after = outcome["before"], outcome["after"]
    change = f"validation score {before:.3f} before self-training, and {after:.3f} after"
    if outcome["kept"]:
        return f"{change}, so the new model is kept; the one before is {first}"
    return f"{change}, so the model stays as the labels alone have trained it"
