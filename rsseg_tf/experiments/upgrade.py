"""Migrating the keys of stored scores and budgets, which were hashes of a `repr`."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.experiments.keys import file_facts, recipe_facts
from rsseg_tf.support.digest import digest_of
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.run.folder import Run

FORMAT = 3  # its key is from `digest_of`


def upgraded_scores(
    stored: dict[str, Any],
    file: Path,
    facts: Sequence[Any],
    run: Run,
    recipe: Recipe,
    data: Dataset,
) -> dict[str, Any]:
    """Return the content of `file`, with the key of `facts` if its own key was made from them."""
    if stored.get("format") == FORMAT:
        return stored

    def candidates() -> Iterator[list[Any]]:
        if file.parent.name != "scores":  # a network's size
            yield list(facts)
            return
        *common, by_position = facts
        yield [*common, (by_position, by_position)]
        # Format 1 lacks what the dataset file says, so it holds only if that is the older file.
        if not data.path.exists() or data.path.stat().st_mtime_ns <= file.stat().st_mtime_ns:
            settings, method, splits = facts[:3]
            scenes = (data.scenes[i] for ids in splits.values() for i in ids or ())
            files = [file_facts(own) for scene in scenes for own in scene.files if own.exists()]
            yield [settings, method, splits, files]
            with suppress(InputError):  # at first it counted `accumulate` too
                yield [recipe_facts(recipe, run.recipe().accumulate), method, splits, files]

    is_its = any(stored.get("key") == _repr_hash(each) for each in candidates())
    return stored | {"key": digest_of(*facts)} if is_its else stored


def rename_budget_file(file: Path, facts: list[Any]) -> None:
    """Give today's name, `file`, to the stored choice of the budget that `facts` describe."""
    old = file.with_stem(file.stem[:-12] + _repr_hash(facts)[:12])
    if old.exists() and not file.exists():
        old.rename(file)


def _repr_hash(facts: list[Any]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()
