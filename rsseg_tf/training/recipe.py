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

FORMAT = 2  # adds `pixel_size`, `shrink`, `minutes` and `recompute`
SHIPPED = Path(__file__).parents[1] / "recipes"

# The keys of `quick` that differ between releases: the earlier value, and today's.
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
    return _load(source, overrides or {}, earlier=False)


def recipe_to_resume(
    source: StrPath | Recipe, overrides: Mapping[str, Any], stored: Recipe
) -> Recipe:
    """Read a recipe as an earlier release did, if that gave the `stored` one's revised keys."""
    earlier = _load(source, overrides, earlier=True)
    then, kept = (flattened(recipe.model_dump()) for recipe in (earlier, stored))
    same = all(then[key] == kept[key] for key in _REVISED)
    recipe = earlier if same else load_recipe(source, overrides)
    # What was decided when the run began stays as it is.
    decided = ["steps"] * (recipe.steps is None and recipe.epochs is None)
    decided += ["pixel_size", "shrink"] * (recipe.pixel_size == "auto")
    return recipe.model_copy(update={key: getattr(stored, key) for key in decided})


def _load(source: StrPath | Recipe, overrides: Mapping[str, Any], earlier: bool) -> Recipe:
    if isinstance(source, Recipe):
        data, label = source.model_dump(), "recipe"
        data = _unrevised(data) if earlier else data
    else:
        data, label = _read(source, earlier), f"recipe {source}"
    return validate(Recipe, _overridden(data, overrides), label)


def _unrevised(data: dict[str, Any]) -> dict[str, Any]:
    flat = flattened(data)
    olds = {key: old for key, (old, new) in _REVISED.items() if str(flat[key]) == str(new)}
    # Only Muon marks a recipe as today's `quick`: the rate alone may be a paper's.
    return with_overrides(data, olds) if "optimizer.name" in olds else data


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    if overrides.get("model", data.get("model")) != data.get("model"):
        # These describe the recipe's own network, and would not fit another.
        own: dict[str, Any] = {
            "model_options": {},
            "loss.head_weights": None,
            "predict.window": None,
        }
        if data.get("model") == "lite_unet":  # its weights are a part of it
            own["pretrained"] = None
        data = with_overrides(data, own)
    if overrides.get("minutes") is not None:
        data = data | {"steps": None, "epochs": None}
    elif "epochs" in overrides:
        data = data | {"steps": None, "minutes": None}
    return with_overrides(data, overrides)


def _read(source: StrPath, earlier: bool) -> dict[str, Any]:
    path = SHIPPED / f"{source}.yaml" if str(source) in recipe_names() else as_path(source)
    if not path.suffix and not path.is_file():
        raise InputError(unknown("recipe", source, recipe_names()))
    data = read_yaml(path)
    check_format(data, FORMAT, path)
    data.pop("format", None)  # each format only adds keys, so an earlier one needs no other change
    for key in ("pretrained", "fine_tune"):
        if isinstance(value := data.get(key), str) and value.lower() not in _KEYWORDS:
            data[key] = str(resolve(path.absolute().parent, value, {}))
    if (base := data.pop("base", None)) is None:
        return _unrevised(data) if earlier and str(source) == "quick" else data
    if base not in recipe_names():
        raise InputError(f"{path}: base: {unknown('recipe', base, recipe_names())}")
    return _overridden(_read(base, earlier), flattened(data))


def flattened(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": item for inner, item in flattened(value).items()}
        else:
            flat[key] = value
    return flat
