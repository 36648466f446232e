"""A dry run: a few steps of a training that write nothing, to see that it runs and how fast."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.startup import load_tensorflow
from rsseg_tf.training.devices.memory_budget import check_shares
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.sources import with_absolute_sources
from rsseg_tf.training.run.failures import explained
from rsseg_tf.training.run.folder import Run

if TYPE_CHECKING:
    from rsseg_tf.training.run.trainer import Trainer


def try_step(dataset: Dataset, recipe: Recipe, out: Path) -> None:
    """Take the first step of the training that would go to `out`, and write nothing there."""
    with _dry_run(dataset, recipe, out) as trainer:
        trainer.try_step()


def time_step(dataset: Dataset, recipe: Recipe, out: Path) -> tuple[float, float]:
    """Return the seconds of a step of that training, and those that were spent on timing it."""
    with _dry_run(dataset, recipe, out) as trainer:
        trainer.try_step()
        began = time.monotonic()
        return trainer.step_seconds(budget=60), time.monotonic() - began


@contextmanager
def _dry_run(dataset: Dataset, recipe: Recipe, out: Path) -> Iterator["Trainer"]:
    load_tensorflow()
    from rsseg_tf.training.devices.strategy import default_strategy
    from rsseg_tf.training.plan import make_plan
    from rsseg_tf.training.run.trainer import Trainer

    recipe, run, strategy = with_absolute_sources(recipe), Run(out), default_strategy()
    check_shares(recipe, strategy.num_replicas_in_sync)
    with explained(recipe, run, strategy.num_replicas_in_sync), using_cache():
        plan = make_plan(load_dataset(dataset, recipe.split_set), recipe)
        yield Trainer(plan, run, strategy, fresh=True)


def release_memory() -> None:
    """Let go of the networks that earlier trainings in this process built."""
    load_tensorflow()
    import keras

    keras.backend.clear_session()
    gc.collect()
