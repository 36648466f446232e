"""The metadata inside a model file: what is needed to feed the network and name its outputs."""

import json
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.statistics import BandStatistics
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.bands.depth import white_of
from rsseg_tf.raster.bands.names import find_names
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.saved.upgrade import METADATA_FORMAT, upgraded_metadata
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section, validate
from rsseg_tf.support.remote.remote_file import InputPath

TAUGHT = "taught"  # as the `model`: from `teach`, and built by no recipe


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

    @property
    def usual_range(self) -> tuple[float, float]:
        """Black and white: 0 and 255 for 8 bits, else a range that outliers do not set."""
        if self.is_8_bit:
            return 0.0, 255.0
        reach = 2.5 * self.std
        low, high = max(self.low, self.mean - reach), min(self.high, self.mean + reach)
        return low, high if high > low else low + 1

    @classmethod
    def standardising(cls, name: str, band: BandStatistics) -> "Channel":
        return cls(
            name=name, mean=band.mean, std=band.std, low=band.low, high=band.high,
            offset=band.mean, scale=band.std,
        )  # fmt: skip


class PredictDefaults(Section):
    """The settings that `predict` uses for a model unless it is given others."""

    window: int | None = Field(default=None, ge=1, le=limits.WINDOW)  # the tile size, if not given
    overlap: float = Field(default=0.25, ge=0, le=0.95)
    # For a network without global pooling: windows need not be blended, and give up this edge.
    margin: int | None = Field(default=None, ge=0, le=limits.WINDOW)
    tta: bool = False
    crf_engine: Literal["numba", "pydensecrf"] = "numba"


class ModelMetadata(Section):
    format: int = METADATA_FORMAT
    model: str
    model_options: dict[str, Any] = Field(default_factory=dict)
    rgb_channels: tuple[int, int, int] | None = None  # set if built for pretrained weights
    dataset_bands: tuple[str, ...]  # the bands of the training images, used or not
    bands: tuple[Channel, ...] = Field(min_length=1, max_length=limits.BANDS)
    heights: tuple[Channel, ...] = ()
    table: ClassTable
    pixel_size: float | None = Field(default=None, gt=0)  # metres on the ground, where known
    # How many times the training images were shrunk, for images that have no pixel size.
    shrink: float = Field(default=1.0, ge=1, le=limits.SHRINK)
    # By channel: an input value times the first number, plus the second, is what files mean by
    # it. A channel that is not named is fed as its file stores it.
    units: dict[str, tuple[float, float]] = Field(default_factory=dict)
    rim: int = Field(default=0, ge=0)  # the pixels of an instance boundary, if those are learnt
    smallest: dict[str, float] = Field(default_factory=dict)  # the pixels of an object, by class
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
    def learnt_names(self) -> list[str]:
        """The classes of the network itself: the table's, and then any rims."""
        names = self.table.names
        return names + [f"rim of {names[i]}" for i in self.table.object_indices if self.rim]

    @property
    def has_attention(self) -> bool:
        """Whether a transformer reads each window whole, so that the window's size matters."""
        return self.model in ("dino_unet", TAUGHT) and self.rgb_channels is not None

    @property
    def means(self) -> list[float]:
        return [channel.mean for channel in self.channels]

    def view(self, dataset: Dataset | None = None) -> View:
        """Return how to read a scene for this model: a loose image, or one of `dataset`."""
        needed = tuple(self.band_names)
        naming = BandNaming(needed, by_position=dataset is not None and dataset.bands_by_position)
        if dataset is None:
            return View(
                (self.dataset_bands, needed),
                naming,
                needed,
                tuple(self.height_names),
                self.units,
                self.pixel_size,
                shrink=self.shrink,
                white=white_of(min(b.low for b in self.bands), max(b.high for b in self.bands)),
            )
        places = find_names(needed, dataset.bands)
        if missing := [name for name, place in zip(needed, places, strict=True) if place is None]:
            raise InputError(
                f"{dataset.path}: the model needs the bands {listing(missing)}, "
                f"but the dataset has {listing(dataset.bands, 16)}"
            )
        return replace(self.view(), layouts=(dataset.bands,), naming=naming)


def parse_metadata(text: str | None, source: InputPath) -> ModelMetadata:
    if text is None:
        raise InputError(
            f"{source}: has no band names, normalisation or class table; use a model from "
            "`rsseg-tf train`, or save yours with rsseg_tf.save_model"
        )
    try:
        data = dict(json.loads(text))
    except (ValueError, TypeError):
        raise InputError(f"{source}: its metadata is damaged") from None
    return validate(ModelMetadata, upgraded_metadata(data, source), source)
