"""Reading a recipe by its name or from a file, with its `base` and the user's overrides."""

from collections.abc import Mapping
from typing import Any

from rsseg_tf.datasets.patterns import resolve
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.published.catalogue import HUB_WEIGHTS, imagenet_of
from rsseg_tf.support.config import flattened, read_yaml, validate, with_overrides
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import as_source, spelt_in_full
from rsseg_tf.training.recipe.schema import (
    DINO,
    ENCODER_OPTIONS,
    ENCODERS,
    OWN_NETWORKS,
    Recipe,
    is_path,
)
from rsseg_tf.training.recipe.upgrade import SHIPPED, TODAY, Edition, edition_of_file


def recipe_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def load_recipe(source: StrPath | Recipe, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a shipped recipe or a recipe file, and set dotted keys such as `optimizer.lr`."""
    return load_edition(source, TODAY, overrides)


def with_backbones_weights(
    recipe: Recipe, overrides: Mapping[str, Any], begun: Recipe | None = None
) -> Recipe:
    """Give a backbone that `overrides` put into a shipped recipe its built-in weights on the hub.

    The recipe's `imagenet` was chosen for the paper's own backbone. Weights that the overrides name
    stay, and so do those of a run whose stored recipe is `begun`.
    """
    backbone = flattened(overrides).get("model_options.backbone")
    entry = next((entry for entry in HUB_WEIGHTS if entry.backbone == backbone), None)
    is_open = recipe.pretrained == "imagenet" and "pretrained" not in overrides
    if not entry or not is_open or entry == imagenet_of(entry.backbone):
        return recipe
    if recipe.model_options.get("layout") == "keras" or (begun and begun.pretrained == "imagenet"):
        return recipe
    return recipe.model_copy(update={"pretrained": f"hf://{entry.url.repository}"})


def load_edition(
    source: StrPath | Recipe, edition: Edition, overrides: Mapping[str, Any] | None = None
) -> Recipe:
    """Read a recipe, with the names of the shipped ones meaning what they did in `edition`."""
    edition = edition.for_changes(overrides or {})
    if isinstance(source, Recipe):
        data, label = edition.loaded(source, load_edition), "recipe"
    else:
        data, label = _read(source, edition), f"recipe {source}"
    return validate(Recipe, _overridden(data, overrides or {}), label)


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    if (model := overrides.get("model", data.get("model"))) != data.get("model"):
        data = with_overrides(data, _without_own_network(data, model))
    given = set(overrides)
    if flattened(overrides).keys() & {f"model_options.{key}" for key in ENCODER_OPTIONS}:
        given.add("pretrained")  # as no other weights would do
    if overrides.get("minutes") is not None:
        data, given = data | {"steps": None, "epochs": None}, given | {"steps"}
    elif "epochs" in overrides:
        data, given = data | {"steps": None, "minutes": None}, given | {"steps"}
    if isinstance(data.get("auto"), list | tuple):
        data = data | {"auto": [key for key in data["auto"] if key not in given]}
    if "shrink" in given and data.get("pixel_size") == "auto":
        data = data | {"pixel_size": "native"}
    return with_overrides(data, overrides)


def _without_own_network(data: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Return overrides for the keys that describe a recipe's network, and would not fit `model`."""
    own: dict[str, Any] = {"pretrained": None} if data.get("model") in ENCODERS else {}
    if DINO in (model, data.get("model")):
        own |= {"reuse": 1, "predict.window": None, "predict.margin": None}
    options = data.get("model_options")
    if model in OWN_NETWORKS and data.get("model") in OWN_NETWORKS:
        if isinstance(options, Mapping):
            own["model_options"] = {k: v for k, v in options.items() if k not in ENCODER_OPTIONS}
        return own
    unfit = dict.fromkeys(("loss.head_weights", "predict.window", "predict.margin"))
    return own | unfit | {"model_options": {}}


def _read(source: StrPath, edition: Edition) -> dict[str, Any]:
    path = edition.file(str(source)) if str(source) in recipe_names() else as_source(source)
    if not path.suffix and not path.is_file():
        raise InputError(unknown("recipe", source, recipe_names()))
    data = read_yaml(path)
    edition = edition_of_file(data, path, edition)
    for key in ("pretrained", "fine_tune"):
        if isinstance(value := data.get(key), str) and is_path(value):
            data[key] = spelt_in_full(resolve(path.absolute().parent, value, {}))
    if (base := data.pop("base", None)) is None:
        return edition.shipped(str(source), data)
    if base not in recipe_names():
        raise InputError(f"{path}: base: {unknown('recipe', base, recipe_names())}")
    return _overridden(_read(base, edition.for_changes(data)), flattened(data))
