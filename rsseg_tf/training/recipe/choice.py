"""Which recipe a training gets: the one that its run began with, or the best that can be run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rsseg_tf.errors import InputError
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.sources import weights_file
from rsseg_tf.saved.card import TAUGHT
from rsseg_tf.saved.files import model_file, read_keras_card
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.training.recipe.files import load_edition
from rsseg_tf.training.recipe.schema import DINO, ENCODERS, Recipe
from rsseg_tf.training.recipe.upgrade import BEFORE_DINO, TODAY, Edition, as_begun

PATIENCE = 5.0  # seconds to wait for the hub's first answer


class _StandIn(NamedTuple):
    description: str
    edition: Edition
    changes: Mapping[str, Any]


_STAND_INS = {  # the best first
    "dinov2_small": _StandIn(
        "with the smallest DINOv2", TODAY, {"model_options.encoder": ENCODERS[DINO]}
    ),
    "lite": _StandIn("with the network of the recipe `lite`", BEFORE_DINO, {}),
    "scratch": _StandIn("from scratch", BEFORE_DINO, {"pretrained": None}),
}


class Fallback(NamedTuple):
    """That a recipe's weights could not be had, and what was trained `instead`."""

    wanted: str
    instead: str
    reason: str

    @property
    def warning(self) -> str:
        return (
            f"warning: the weights {self.wanted} could not be had, so this model is trained "
            f"{_STAND_INS[self.instead].description}, and will be less accurate. {self.reason}. "
            f"`rsseg-tf weights {self.wanted} --out FOLDER` fetches them on another machine; "
            "then train with --set pretrained=FOLDER --overwrite"
        )


@dataclass(frozen=True)
class Request:
    """A recipe as a command gives it."""

    source: StrPath | Recipe
    overrides: Mapping[str, Any]

    def _load(self, edition: Edition, stand_in: str | None = None) -> Recipe:
        if stand_in is None:
            return load_edition(self.source, edition, self.overrides)
        _, edition, changes = _STAND_INS[stand_in]
        return load_edition(self.source, edition, {**self.overrides, **changes})

    def to_begin(self) -> tuple[Recipe, Fallback | None]:
        """Fetch the weights that `auto` lists, or else find a recipe that can do without them."""
        recipe = self._load(TODAY)
        if recipe.fine_tune:
            if (network := read_keras_card(model_file(recipe.fine_tune)).model) == TAUGHT:
                raise InputError(
                    f"{recipe.fine_tune}: is from `teach`, and has nothing to fine-tune; go on "
                    "with `teach --from`, or train on its samples with `init --samples`"
                )
            return recipe if network == DINO else self._load(BEFORE_DINO), None
        if "pretrained" not in recipe.auto or not (reason := _lack(recipe)):
            return recipe, None
        wanted, tried = _encoder(recipe), {_encoder(recipe)}
        for name in list(_STAND_INS)[0 if recipe.model == DINO else -1 :]:
            recipe = self._load(TODAY, name)
            if recipe.pretrained is None or (_encoder(recipe) not in tried and not _lack(recipe)):
                break
            tried.add(_encoder(recipe))
        return recipe, Fallback(wanted, name, reason)

    def to_resume(
        self, stored: Recipe, run_format: int, fallback: Fallback | None = None
    ) -> Recipe:
        """Read it as the release did that began the run, whose own recipe is `stored`."""
        if fallback:
            recipe = self._load(TODAY, fallback.instead)
        elif stored.fine_tune and stored.model != DINO:
            recipe = as_begun(self._load, stored, min(run_format, 2))
        else:
            recipe = as_begun(self._load, stored, run_format)
        # What was decided when the run began stays as it is.
        decided: list[str] = [key for key in recipe.auto if key != "pretrained"]
        decided += ["steps"] * (recipe.steps is None and recipe.epochs is None)
        decided += ["pixel_size", "shrink"] * (recipe.pixel_size == "auto")
        kept = {key: getattr(stored, key) for key in decided}
        return recipe.model_copy(update=kept | {"auto": ()})


def given_keys(named: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Join a command's own options, of which None means not given, with its dotted keys."""
    given = {key: value for key, value in named.items() if value is not None} | dict(
        overrides or {}
    )
    if "minutes" in given and given.keys() & {"steps", "epochs"}:
        raise InputError("give the length of the training as --minutes or as --steps, not both")
    return given


def _encoder(recipe: Recipe) -> str:
    return str(recipe.model_options.get("encoder") or ENCODERS.get(recipe.model))


def _lack(recipe: Recipe) -> str | None:
    """Return why a recipe's weights cannot be had, if they cannot."""
    if recipe.pretrained is None or recipe.model not in ENCODERS:
        return None
    try:
        weights_file(_encoder(recipe), recipe.pretrained, patience=PATIENCE)
    except Unavailable as error:
        return str(error)
    return None
