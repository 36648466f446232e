"""The card inside a model file: all that is needed to feed the network and name its outputs."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section, check_format, validate

FORMAT = 2


class Channel(Section):
    """An input channel: its statistics in training, and how it is normalised."""

    name: str
    mean: float
    std: float = Field(gt=0)
    low: float
    high: float
    # The network sees (value - offset) / scale.
    offset: float
    scale: float = Field(gt=0)

    @property
    def is_8_bit(self) -> bool:
        return self.low >= 0 and 2 < self.high <= 255


class PredictDefaults(Section):
    window: int | None = Field(default=None, ge=1, le=limits.WINDOW)  # the tile size, if not given
    overlap: float = Field(default=0.25, ge=0, le=0.95)
    tta: bool = False
    crf_engine: Literal["numba", "pydensecrf"] = "numba"


class Card(Section):
    format: int = FORMAT
    model: str
    model_options: dict[str, Any] = Field(default_factory=dict)
    rgb_channels: tuple[int, int, int] | None = None  # set if built for pretrained weights
    dataset_bands: tuple[str, ...]  # the bands of the training images, used or not
    bands: tuple[Channel, ...] = Field(min_length=1, max_length=limits.BANDS)
    heights: tuple[Channel, ...] = ()
    table: ClassTable
    pixel_size: float | None = Field(default=None, gt=0)  # metres on the ground, where known
    tile: int = Field(ge=1, le=limits.WINDOW)
    stride: int = Field(ge=1)
    fixed_size: bool = False
    predict: PredictDefaults = PredictDefaults()

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.bands + self.heights

    @property
    def band_names(self) -> list[str]:
        return [band.name for band in self.bands]

    @property
    def height_names(self) -> list[str]:
        return [height.name for height in self.heights]

    @property
    def means(self) -> list[float]:
        return [channel.mean for channel in self.channels]


def parse_card(text: str | None, source: Path) -> Card:
    if text is None:
        raise InputError(
            f"{source}: has no band names, normalisation or class table; use a model from "
            "`rsseg-tf train`, or save yours with rsseg_tf.save_model"
        )
    try:
        data = dict(json.loads(text))
    except (ValueError, TypeError):
        raise InputError(f"{source}: its model card is damaged") from None
    check_format(data, FORMAT, source)
    return validate(Card, data, source)
