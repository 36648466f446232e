"""Which recipe a training gets: the one that its run began with, or the best that can be run."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.sources import weights_file
from rsseg_tf.saved.metadata import TAUGHT
from rsseg_tf.support.config import flattened
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.training.recipe.files import (
    for_counting,
    load_recipe,
    recipe_names,
    stated_keys,
    with_backbones_weights,
    without_dinov2,
)
from rsseg_tf.training.recipe.schema import DINO, ENCODERS, Recipe
from rsseg_tf.training.recipe.sources import fine_tune_source
from rsseg_tf.training.recipe.upgrade import KEPT_KEYS

PATIENCE = 5.0  # seconds to wait for the hub's first answer
_NETWORK_KEYS = ("model", "model_options.encoder", "pretrained")  # which a fallback replaces
_FALLBACKS = {  # for weights that cannot be had, the best first
    "dinov2_small": "with the smallest DINOv2",
    "lite": "with the network of the recipe `lite`",
    "scratch": "from scratch",
}


class Fallback(NamedTuple):
    """That a recipe's weights could not be had, and what was trained `instead`."""

    wanted: str
    instead: str
    reason: str

    @property
    def warning(self) -> str:
        return (
            f"the weights {self.wanted} could not be had, so this model is trained "
            f"{_FALLBACKS[self.instead]}, and will be less accurate. {self.reason}. "
            f"`rsseg-tf weights {self.wanted} --out FOLDER` fetches them on another machine; "
            "then train with --set pretrained=FOLDER --overwrite"
        )


class RecipeRequest:
    """A recipe as a command gives it: a name, a file or an object, and keys to change."""

    def __init__(self, source: StrPath | Recipe, overrides: Mapping[str, Any]) -> None:
        self._source, self._overrides = source, overrides
        self.recipe = load_recipe(source, overrides)
        if str(source) in recipe_names():
            self.recipe = with_backbones_weights(self.recipe, overrides)

    def fit_to(self, dataset: Dataset) -> None:
        if dataset.table.point_indices:
            self.recipe = for_counting(self.recipe)

    def to_begin(self) -> tuple[Recipe, Fallback | None]:
        """Fetch the weights that `auto` lists, or else find a recipe that can do without them."""
        recipe = self.recipe
        if source := fine_tune_source(recipe):
            if source.model == TAUGHT:
                raise InputError(
                    f"{recipe.fine_tune}: is from `teach`, and has nothing to fine-tune; go on "
                    "with `teach --from`, or train on its samples with `init --samples`"
                )
            return recipe if source.model == DINO else without_dinov2(recipe), None
        if "pretrained" not in recipe.auto or not (reason := _weights_error(recipe)):
            return recipe, None
        wanted, tried = _encoder(recipe), {_encoder(recipe)}
        for name in _FALLBACKS if recipe.model == DINO else ["scratch"]:
            recipe = self._fallback_recipe(name)
            if recipe.pretrained is None or (
                _encoder(recipe) not in tried and not _weights_error(recipe)
            ):
                break
            tried.add(_encoder(recipe))
        return recipe, Fallback(wanted, name, reason)

    def _fallback_recipe(self, name: str) -> Recipe:
        if name == "dinov2_small":
            return load_recipe(self.recipe, {"model_options.encoder": name})
        recipe = without_dinov2(self.recipe)
        return recipe if name == "lite" else load_recipe(recipe, {"pretrained": None})

    def to_resume(
        self, stored: Recipe, fallback: Fallback | None = None, same_release: bool = True
    ) -> Recipe:
        """Return what the command means for a run that has begun. It must come out as `stored`.

        The recipes that fit themselves to the data change from release to release. In a run of
        another release, only the keys that the user states are therefore held against it.
        """
        recipe = self._fallback_recipe(fallback.instead) if fallback else self.recipe
        if stored.fine_tune and stored.model != DINO:
            recipe = without_dinov2(recipe)
        if not same_release:
            stated = stated_keys(self._source, self._overrides)
            if fallback:
                stated = {k: v for k, v in stated.items() if k not in _NETWORK_KEYS}
            if self.recipe.auto or self.recipe.pixel_size == "auto":
                note("another release began this run, so it keeps the recipe in its recipe.yaml")
                recipe = load_recipe(stored, stated)
            else:
                then, now = (flattened(each.model_dump()) for each in (stored, recipe))
                old = {key: then.get(key) for key in KEPT_KEYS if key in now}
                if recipe.pretrained and stored.pretrained:
                    old["pretrained"] = stored.pretrained
                recipe = load_recipe(recipe, {k: v for k, v in old.items() if k not in stated})
        # What was decided when the run began stays as it is.
        decided: list[str] = [key for key in recipe.auto if key != "pretrained"]
        if recipe.steps is None and recipe.epochs is None:
            decided.append("steps")
        if recipe.pixel_size == "auto":
            decided += ["pixel_size", "shrink"]
        kept = {key: getattr(stored, key) for key in decided}
        return recipe.model_copy(update=kept | {"auto": ()})


def given_keys(named: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Join a command's own options, of which None means not given, with its dotted keys."""
    given = {key: value for key, value in named.items() if value is not None}
    given.update(overrides or {})
    if "minutes" in given and given.keys() & {"steps", "epochs"}:
        raise InputError("give the length of the training as --minutes or as --steps, not both")
    return given


def name_of(model: Any) -> AbstractContextManager[str | None]:
    """Return a context in which a recipe can name `model`, which may be a built Keras model."""
    if model is None or isinstance(model, str):
        return nullcontext(model)
    from rsseg_tf.models.registry import registered_model

    return registered_model(model)


def _encoder(recipe: Recipe) -> str:
    return str(recipe.model_options.get("encoder") or ENCODERS.get(recipe.model))


def _weights_error(recipe: Recipe) -> str | None:
    """Return why a recipe's weights cannot be had, if they cannot."""
    if recipe.pretrained is None or recipe.model not in ENCODERS:
        return None
    try:
        weights_file(_encoder(recipe), recipe.pretrained, patience=PATIENCE)
    except Unavailable as error:
        return str(error)
    return None
