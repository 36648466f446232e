"""`train`: from a dataset file and a recipe to a run folder, resuming where there is one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.training.job import TrainingJob
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.choice import RecipeRequest, given_keys, name_of
from rsseg_tf.training.recipe.sources import fine_tune_source
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.splits import training_data
from rsseg_tf.training.unlabelled.imagery import UnlabelledImagery, unlabelled_imagery
from rsseg_tf.training.unlabelled.self_training import self_train

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

    from rsseg_tf.training.plan import Plan


def train(
    dataset: StrPath | Dataset,
    recipe: StrPath | Recipe = "quick",
    out: StrPath = "run",
    *,
    model: "str | keras.Model | None" = None,
    steps: int | None = None,
    batch_size: int | None = None,
    tile: int | None = None,
    seed: int | None = None,
    checkpoint_every: int | None = None,
    fine_tune: StrPath | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    strategy: "tf.distribute.Strategy | None" = None,
    minutes: float | None = None,
    silence: Sequence[str] = (),
    unlabelled: StrPath | Sequence[StrPath] | None = None,
) -> Path:
    """Train a model and return its run folder. The same call resumes a run that was stopped.

    `model` is a network's name, built in or registered, or a Keras model that returns logits. Of
    such a model a copy is trained, from the weights that it has; `load_model` gives the result.

    With `minutes`, it takes as many steps as fit into about that time on this machine.
    `overrides` sets dotted recipe keys, such as {"optimizer.lr": 1e-3}. `strategy` is by default
    the workers in TF_CONFIG, else all local GPUs. `silence` lists codes of findings.

    `unlabelled` names images or folders that the model then also learns from, by its own labels of
    them. The result is kept only if it validates no worse. A finished run takes just that step.
    """
    named = {
        "steps": steps, "batch_size": batch_size, "tile": tile, "seed": seed,
        "checkpoint_every": checkpoint_every, "fine_tune": fine_tune, "minutes": minutes,
    }  # fmt: skip
    with name_of(model) as name, keeping_findings(silence) as log:
        given = given_keys({"model": name, **named}, overrides)
        request, run = RecipeRequest(recipe, given), Run(as_path(out))
        data = load_dataset(dataset, request.recipe.split_set)
        request.fit_to(data)
        run.check_usable()
        log.silence(data.silence)
        if resuming := run.resumes(overwrite):
            log.silence(own.code for own in run.silenced_stops())
        data = training_data(data, run if resuming else None, request.recipe.objects)
        chosen, fallback = run.recipe_for(request, resuming)
        if chosen.fine_tune and Path(chosen.fine_tune).resolve().is_relative_to(run.path.resolve()):
            raise InputError(f"{run.path}: holds the model to fine-tune; choose another --out")
        if not resuming:
            _check_same_network(chosen, given)

        imagery = _unlabelled(data, chosen, unlabelled) if unlabelled else None

        def plan(begun: Recipe | None) -> "Plan":
            from rsseg_tf.training.plan import make_plan

            return make_plan(data, chosen, begun)

        TrainingJob(run, chosen, fallback, plan, overwrite).execute(strategy)
        if imagery and imagery.scenes:
            self_train(run, data, imagery, strategy)
        elif imagery:
            note("nothing is left of the unlabelled imagery, so only the labels have been learnt")
    return run.path


def _unlabelled(
    dataset: Dataset, recipe: Recipe, sources: StrPath | Sequence[StrPath]
) -> UnlabelledImagery:
    if os.environ.get("TF_CONFIG"):
        raise InputError("--unlabelled runs on one machine; add it there, once the run is finished")
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    return unlabelled_imagery(dataset, recipe, listed)  # type: ignore[arg-type]


def _check_same_network(recipe: Recipe, given: Mapping[str, Any]) -> None:
    """Refuse to fine-tune into another network than the source's, however that was asked for."""
    if not (source := fine_tune_source(recipe)):
        return
    if "model" in given and recipe.model != source.model:
        raise InputError(
            f"{recipe.fine_tune}: is a {source.model}, not a {recipe.model}; fine-tuning keeps "
            "the network, so leave `model` out"
        )
    unused = [key for key in given if key.split(".")[0] in ("model_options", "pretrained")]
    if unused:
        note(f"{listing(unused)}: not used, as fine-tuning keeps the network of {recipe.fine_tune}")
