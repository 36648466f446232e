"""A recipe: everything that decides a training. See docs/recipes.md."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from rsseg_tf.datasets.patterns import resolve
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.saved.card import PredictDefaults
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section, check_format, read_yaml, validate, with_overrides
from rsseg_tf.support.outputs import StrPath, as_path

FORMAT = 2  # adds `pixel_size`, `shrink`, `minutes`, `auto`, `objects`, `recompute` and margins
SHIPPED = Path(__file__).parents[1] / "recipes"

OWN_NETWORKS = ("compact_unet", "lite_unet")

# What these names mean in a recipe or a run of format 1.
_IN_FORMAT_1 = {"quick": SHIPPED / "scratch.yaml", "best": SHIPPED / "format1" / "best.yaml"}
# The keys of `quick` that differ among runs of format 1: the earlier value, and the later.
_REVISED = {"optimizer.name": ("adamw", "muon"), "optimizer.lr": (0.004, 0.01)}

Share = Annotated[float, Field(ge=0, le=1)]
Weight = Annotated[float, Field(ge=0)]
Scale = Annotated[float, Field(ge=0.1, le=10)]
_KEYWORDS = {"none": None, "imagenet": "imagenet"}
Source = Annotated[str | None, BeforeValidator(lambda v: _KEYWORDS.get(str(v).lower(), str(v)))]


def _pixel_size(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    if value not in ("native", "auto"):
        raise ValueError(f"expected native, auto, or metres such as 0.2; got {value!r}")
    return value


PixelSize = Annotated[Literal["native", "auto"] | float, BeforeValidator(_pixel_size)]


class Inputs(Section):
    bands: tuple[str, ...] | None = Field(default=None, min_length=1)
    heights: tuple[Literal["dsm", "ndsm"], ...] | None = None
    required: bool = True


class Sampling(Section):
    method: Literal["grid", "random"] = "random"
    overlap: float = Field(default=0.125, ge=0, le=0.95)
    passes: int = Field(default=1, ge=1)
    rare_classes: Share = 0.0


class Augment(Section):
    flips: bool = True
    quarter_turns: bool = False
    scale: tuple[Scale, Scale] = (1.0, 1.0)
    brightness: Share = 0.0
    contrast: Share = 0.0
    saturation: Share = 0.0
    hue: float = Field(default=0.0, ge=0, le=0.5)
    band_gain: Share = 0.0
    haze: Share = 0.0
    sharpness: Share = 0.0
    noise: Share = 0.0
    mosaic: Share = 0.0
    mosaic_beta: float = Field(default=0.3, gt=0)

    @model_validator(mode="after")
    def _ordered(self) -> "Augment":
        if self.scale[0] > self.scale[1]:
            raise ValueError(f"scale is [smallest, largest]; got {list(self.scale)}")
        return self


class Loss(Section):
    head_weights: tuple[Weight, ...] | None = Field(default=None, min_length=1)
    class_weights: Literal["none", "median_frequency"] = "none"
    dice: Weight = 0.0


class Optimizer(Section):
    name: Literal["sgd", "adam", "adamw", "muon"] = "adamw"
    lr: float = Field(default=1e-3, gt=0)
    momentum: float = Field(default=0.9, ge=0, lt=1)
    weight_decay: Weight = 0.0


class Schedule(Section):
    name: Literal["poly", "step", "cosine", "constant"] = "poly"
    power: float = Field(default=0.9, gt=0)
    final_lr: Weight = 0.0
    warmup: float = Field(default=0.0, ge=0, lt=1)
    factor: float = Field(default=0.2, gt=0, le=1)
    every_epochs: float = Field(default=5, gt=0)


class Recipe(Section):
    format: int = FORMAT
    model: str = "compact_unet"
    model_options: dict[str, Any] = Field(default_factory=dict)
    pretrained: Source = None
    fine_tune: Source = None
    split_set: str | None = None
    inputs: Inputs = Inputs()
    pixel_size: PixelSize = "native"
    shrink: float = Field(default=1.0, ge=1, le=limits.SHRINK)
    tile: int = Field(default=512, ge=8, le=limits.WINDOW)
    batch_size: int = Field(default=8, ge=1, le=4096)
    steps: int | None = Field(default=None, ge=1, le=10**9)
    epochs: float | None = Field(default=None, gt=0)
    minutes: float | None = Field(default=None, gt=0, le=10**6)
    auto: tuple[Literal["tile", "steps", "precision"], ...] = ()
    objects: bool | None = None
    seed: int = Field(default=0, ge=0, lt=2**31)
    sampling: Sampling = Sampling()
    augment: Augment = Augment()
    loss: Loss = Loss()
    optimizer: Optimizer = Optimizer()
    schedule: Schedule = Schedule()
    precision: Literal["float32", "mixed_float16", "mixed_bfloat16"] = "float32"
    xla: bool = False
    accumulate: int = Field(default=1, ge=1)
    recompute: bool = False
    validate_every: int = Field(default=2000, ge=1)
    validation_pixels: int = Field(default=200_000_000, ge=1)
    checkpoint_every: int = Field(default=1000, ge=1)
    predict: PredictDefaults = PredictDefaults()

    @model_validator(mode="after")
    def _has_length(self) -> "Recipe":
        if self.steps is None and self.epochs is None and self.minutes is None:
            raise ValueError("give `steps`, `epochs` or `minutes`")
        return self


def recipe_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def load_recipe(source: StrPath | Recipe, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Read a shipped recipe or a recipe file, and set dotted keys such as `optimizer.lr`."""
    return _load(source, overrides or {})


def recipe_to_resume(
    source: StrPath | Recipe, overrides: Mapping[str, Any], stored: Recipe, run_format: int
) -> Recipe:
    """Read a recipe as the release did that began the run, whose own recipe is `stored`."""
    recipe = _load(source, overrides, run_format)
    if run_format == 1:
        earlier = _load(source, overrides, run_format, before_muon=True)
        then, kept = (flattened(each.model_dump()) for each in (earlier, stored))
        recipe = earlier if all(then[key] == kept[key] for key in _REVISED) else recipe
    # What was decided when the run began stays as it is.
    decided = [*recipe.auto, *["steps"] * (recipe.steps is None and recipe.epochs is None)]
    decided += ["pixel_size", "shrink"] * (recipe.pixel_size == "auto")
    return recipe.model_copy(update={key: getattr(stored, key) for key in decided} | {"auto": ()})


def _load(
    source: StrPath | Recipe,
    overrides: Mapping[str, Any],
    meaning: int = FORMAT,
    before_muon: bool = False,
) -> Recipe:
    """`meaning` is the format by which to understand the names of shipped recipes."""
    if isinstance(source, Recipe):
        data, label = source.model_dump(), "recipe"
        data = _as_in_format_1(data) if meaning == 1 and source.pixel_size == "auto" else data
        data = _unrevised(data) if before_muon else data
    else:
        data, label = _read(source, meaning, before_muon), f"recipe {source}"
    return validate(Recipe, _overridden(data, overrides), label)


def _as_in_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """Undo what has changed in `quick` or `best`, in a recipe that was loaded from one of them."""
    flat, undoings = flattened(data), []
    for name in _IN_FORMAT_1:
        then, now = (flattened(_load(name, {}, meaning).model_dump()) for meaning in (1, FORMAT))
        kept = [key for key in now if key in flat and flat[key] == now[key]]
        undoings.append({key: then.get(key) for key in kept})
    undone = with_overrides(data, max(undoings, key=len))
    options = {key: value for key, value in undone["model_options"].items() if key != "encoder"}
    return undone | {"model_options": options, "auto": ()}


def _unrevised(data: dict[str, Any]) -> dict[str, Any]:
    flat = flattened(data)
    olds = {key: old for key, (old, new) in _REVISED.items() if str(flat[key]) == str(new)}
    # Only Muon marks a recipe as today's `quick`: the rate alone may be a paper's.
    return with_overrides(data, olds) if "optimizer.name" in olds else data


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    if (model := overrides.get("model", data.get("model"))) != data.get("model"):
        data = with_overrides(data, _without_own_network(data, model))
    given = set(overrides)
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
    own: dict[str, Any] = {"pretrained": None} if data.get("model") == "lite_unet" else {}
    options = data.get("model_options")
    if model in OWN_NETWORKS and data.get("model") in OWN_NETWORKS:
        if isinstance(options, Mapping):
            own["model_options"] = {k: v for k, v in options.items() if k != "encoder"}
        return own
    unfit = dict.fromkeys(("loss.head_weights", "predict.window", "predict.margin"))
    return own | unfit | {"model_options": {}}


def _read(source: StrPath, meaning: int, before_muon: bool) -> dict[str, Any]:
    path = SHIPPED / f"{source}.yaml" if str(source) in recipe_names() else as_path(source)
    path = _IN_FORMAT_1.get(str(source), path) if meaning == 1 else path
    if not path.suffix and not path.is_file():
        raise InputError(unknown("recipe", source, recipe_names()))
    data = read_yaml(path)
    check_format(data, FORMAT, path)
    meaning = 1 if str(data.pop("format", None)) == "1" else meaning
    for key in ("pretrained", "fine_tune"):
        if isinstance(value := data.get(key), str) and value.lower() not in _KEYWORDS:
            data[key] = str(resolve(path.absolute().parent, value, {}))
    if (base := data.pop("base", None)) is None:
        return _unrevised(data) if before_muon and str(source) == "quick" else data
    if base not in recipe_names():
        raise InputError(f"{path}: base: {unknown('recipe', base, recipe_names())}")
    return _overridden(_read(base, meaning, before_muon), flattened(data))


def flattened(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": item for inner, item in flattened(value).items()}
        else:
            flat[key] = value
    return flat
