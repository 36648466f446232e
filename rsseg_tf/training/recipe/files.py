"""Reading a recipe by its name or from a file, with its `base` and the user's overrides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rsseg_tf.datasets.patterns import resolve
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.published.catalogue import hub_weights_of, imagenet_of
from rsseg_tf.support.config import flattened, read_yaml, validate, with_overrides
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source, spelt_in_full
from rsseg_tf.training.recipe.schema import (
    DINO,
    ENCODER_OPTIONS,
    ENCODERS,
    OWN_NETWORKS,
    SHIPPED,
    Recipe,
    is_path,
)
from rsseg_tf.training.recipe.upgrade import upgraded_recipe


def recipe_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def load_recipe(source: StrPath | Recipe, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a shipped recipe or a recipe file, and set dotted keys such as `optimizer.lr`."""
    if isinstance(source, Recipe):
        data, label = source.model_dump(), "recipe"
    else:
        data, label = _read(source), f"recipe {source}"
    return validate(Recipe, _overridden(data, overrides or {}), label)


def stated_keys(source: StrPath | Recipe, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dotted keys that a user's file and `overrides` set, without any shipped ones."""
    if isinstance(source, Recipe) or str(source) in recipe_names():
        return flattened(overrides)
    own = _content(as_source(source))
    own.pop("base", None)
    return flattened(own) | flattened(overrides)


def without_dinov2(recipe: Recipe) -> Recipe:
    """Return a recipe with its `fallback` applied, if it has one."""
    return validate(Recipe, _fallen_back(recipe.model_dump()), "recipe: fallback")


def for_counting(recipe: Recipe) -> Recipe:
    """Return a recipe with its `counting` applied."""
    data = with_overrides(recipe.model_dump() | {"counting": {}}, flattened(recipe.counting))
    return validate(Recipe, data, "recipe: counting")


def with_backbones_weights(recipe: Recipe, overrides: Mapping[str, Any]) -> Recipe:
    """Give a backbone that `overrides` put into a shipped recipe its built-in weights on the hub.

    The recipe's `imagenet` was chosen for the paper's own backbone. Weights that are named stay.
    """
    backbone = flattened(overrides).get("model_options.backbone")
    entry = hub_weights_of(str(backbone))
    is_open = recipe.pretrained == "imagenet" and "pretrained" not in overrides
    if not entry or not is_open or entry == imagenet_of(entry.backbone):
        return recipe
    if recipe.model_options.get("layout") == "keras":
        return recipe
    return recipe.model_copy(update={"pretrained": f"hf://{entry.url.repository}"})


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Set dotted keys. What is set is no longer subject to `auto`, `fallback` or `counting`."""
    if data.get("fallback"):
        data = _with_fallback_if_needed(data, flattened(overrides))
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
    # Not the network and its weights, which a fallback is there to replace.
    fixed = tuple(f"{key}." for key in given - {"model", "pretrained"})
    for section in (own for own in ("fallback", "counting") if isinstance(data.get(own), Mapping)):
        left = {k: v for k, v in flattened(data[section]).items() if not f"{k}.".startswith(fixed)}
        data = data | {section: with_overrides({}, left)}
    return with_overrides(data, overrides)


def _with_fallback_if_needed(data: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply a recipe's `fallback` if the `changes` rule DINOv2 out."""
    if "model" in changes:
        return data | {"fallback": {}} if changes["model"] == DINO else _fallen_back(data)
    weights = str(changes.get("pretrained", "published")).lower()
    encoder = str(changes.get("model_options.encoder", "dinov2"))
    other_weights = weights in ("none", "imagenet") or weights.endswith((".pth", ".h5", ".hdf5"))
    if not other_weights and encoder.startswith("dinov2"):
        return data
    cause = f"pretrained={changes['pretrained']}" if other_weights else f"the encoder {encoder}"
    data = _fallen_back(data)
    note(f"{cause} rules out DINOv2, so the recipe's `fallback` applies, with {data.get('model')}")
    return data


def _fallen_back(data: dict[str, Any]) -> dict[str, Any]:
    fallback, options = data["fallback"], data.get("model_options") or {}
    if not (fallback and isinstance(fallback, Mapping) and isinstance(options, Mapping)):
        return data  # validation reports what is not a mapping
    kept = {key: value for key, value in options.items() if key not in ENCODER_OPTIONS}
    cleared = {"model_options": kept, "fallback": {}, "counting": {}}
    data = with_overrides(data | cleared, flattened(fallback))
    # An option that the fallback makes null gets the default of whichever network is trained.
    return data | {
        "model_options": {k: v for k, v in data["model_options"].items() if v is not None}
    }


def _without_own_network(data: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Return overrides for the keys that describe a recipe's network, and would not fit `model`."""
    own: dict[str, Any] = {"pretrained": None} if data.get("model") in ENCODERS else {}
    if DINO in (model, data.get("model")):
        own |= {"bank": None, "predict.window": None, "predict.margin": None}
    options = data.get("model_options")
    if model in OWN_NETWORKS and data.get("model") in OWN_NETWORKS:
        if isinstance(options, Mapping):
            own["model_options"] = {k: v for k, v in options.items() if k not in ENCODER_OPTIONS}
        return own
    unfit = dict.fromkeys(("loss.head_weights", "predict.window", "predict.margin"))
    return own | unfit | {"model_options": {}}


def _read(source: StrPath) -> dict[str, Any]:
    path = SHIPPED / f"{source}.yaml" if str(source) in recipe_names() else as_source(source)
    if not path.suffix and not path.is_file():
        raise InputError(unknown("recipe", source, recipe_names()))
    data = _content(path)
    if (base := data.pop("base", None)) is None:
        return data
    if not isinstance(base, Path) and base not in recipe_names():
        raise InputError(f"{path}: base: {unknown('recipe', base, recipe_names())}")
    return _overridden(_read(base), flattened(data))


def _content(path: InputPath) -> dict[str, Any]:
    data = upgraded_recipe(read_yaml(path), path)
    for key in ("pretrained", "fine_tune"):
        if isinstance(value := data.get(key), str) and is_path(value):
            data[key] = spelt_in_full(resolve(path.absolute().parent, value, {}))
    return data
