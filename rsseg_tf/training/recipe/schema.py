"""A recipe: everything that decides a training. See docs/recipes.md."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from rsseg_tf.published import catalogue
from rsseg_tf.published.hub_url import is_hub_url
from rsseg_tf.saved.metadata import WIDEST, PredictDefaults
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

FORMAT = 4  # adds `fallback`, `bank`, `counting` and `point_sigma`
SHIPPED = Path(__file__).parents[2] / "recipes"

DINO = "dino_unet"
ENCODERS = {"lite_unet": "efficientnet_lite0", DINO: "dinov2_small"}  # unless options name another
OWN_NETWORKS = ("compact_unet", *ENCODERS)
ENCODER_OPTIONS = ("encoder", "layout", "taps", "patch", "dropout")

Share = Annotated[float, Field(ge=0, le=1)]
Weight = Annotated[float, Field(ge=0)]
Scale = Annotated[float, Field(ge=0.1, le=10)]
KEYWORDS = {"none": None} | {word: word for word in catalogue.KEYWORDS}
Source = Annotated[str | None, BeforeValidator(lambda v: KEYWORDS.get(str(v).lower(), str(v)))]


def is_path(source: str) -> bool:
    return source.lower() not in KEYWORDS and not is_hub_url(source)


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


class Bank(Section):
    crop: int | None = Field(default=None, ge=8, le=limits.WINDOW)
    passes: float = Field(default=4, gt=0)
    gigabytes: float = Field(default=4, gt=0)


class Loss(Section):
    function: str = "cross_entropy"
    head_weights: tuple[Weight, ...] | None = Field(default=None, min_length=1)
    class_weights: Literal["none", "median_frequency", "fourth_root"] = "none"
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
    bank: Bank | None = None
    steps: int | None = Field(default=None, ge=1, le=10**9)
    most_steps: int | None = Field(default=None, ge=1, le=10**9)
    most_passes: float = Field(default=100, gt=0)
    epochs: float | None = Field(default=None, gt=0)
    minutes: float | None = Field(default=None, gt=0, le=10**6)
    auto: tuple[Literal["pretrained", "tile", "steps", "precision"], ...] = ()
    fallback: dict[str, Any] = Field(default_factory=dict)  # the keys that change without DINOv2
    counting: dict[str, Any] = Field(default_factory=dict)  # those for a dataset with points
    objects: bool | None = None
    point_sigma: float | None = Field(default=None, ge=1.5, le=WIDEST)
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

    @property
    def crop(self) -> int:
        """The side of what a step trains on: the tile, or a bank's crop of it."""
        return min(self.tile, (self.bank and self.bank.crop) or self.tile)

    @model_validator(mode="after")
    def _has_length(self) -> "Recipe":
        if self.steps is None and self.epochs is None and self.minutes is None:
            raise ValueError("give `steps`, `epochs` or `minutes`")
        return self
