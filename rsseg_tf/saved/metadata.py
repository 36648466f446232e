"""The metadata inside a model file: what is needed to feed the network and name its outputs."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.statistics import SAMPLED_PIXELS, BandStatistics, drawn
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.bands.depth import white_of
from rsseg_tf.raster.bands.names import find_names
from rsseg_tf.raster.bands.nodata import HUGE
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.saved.ranker import Ranker
from rsseg_tf.saved.upgrade import METADATA_FORMAT, upgraded_metadata
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section, validate
from rsseg_tf.support.remote.remote_file import InputPath

TAUGHT = "taught"  # as the `model`: from `teach`, and built by no recipe
# A band is nearly constant if it has one value on this share of the pixels. It also is if its
# coefficient of variation is this small, and so many times smaller than another band's, unless it
# correlates this well with a band that varies, as every band does that shows the ground.
ONE_VALUE, SMALL_VARIATION, SMALLER, FOLLOWS = 0.98, 0.1, 4, 0.8
CLIPPED_AT = 3  # standard deviations of such a band
WIDEST = 16  # pixels of a heat map's sigma
# Where validation has not chosen the confidence from which a polygon or a point is an object.
POLYGON_CONFIDENCE, POINT_CONFIDENCE = 0.7, 0.3
LATER_KEYS = (
    "flat_ground",
    "unlabelled",
    "heat_maps",
    "min_confidence",
    "rankers",
    "whole_windows",
)


class Channel(Section):
    """An input channel: its statistics in training, and how it is normalised."""

    name: str
    mean: float
    std: float = Field(gt=0)
    low: float = -math.inf  # where the range is not known
    high: float = math.inf
    # The network sees (value - offset) / scale.
    offset: float
    scale: float = Field(gt=0)
    # It was nearly constant, so the network knows nothing of other values, and is never shown any.
    clipped: bool = False
    # Its values at some training pixels, which are the same for all of a model's channels.
    sample: tuple[float, ...] = Field(default=(), max_length=SAMPLED_PIXELS, repr=False)

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        return {k: v for k, v in dump(self).items() if getattr(self, k) != fields[k].default}

    @property
    def is_8_bit(self) -> bool:
        return self.low >= 0 and 2 < self.high <= 255

    @property
    def bounds(self) -> tuple[float, float]:
        """The values to which it is clipped."""
        return self._within(CLIPPED_AT) if self.clipped else (-HUGE, HUGE)

    @property
    def usual_range(self) -> tuple[float, float]:
        """Black and white: 0 and 255 for 8 bits, else a range that outliers do not set."""
        if self.is_8_bit:
            return 0.0, 255.0
        if self.clipped:  # as a colour it stays grey
            return self.mean - 8 * CLIPPED_AT * self.std, self.mean + 8 * CLIPPED_AT * self.std
        low, high = self._within(2.5)
        return low, high if high > low else low + 1

    def _within(self, deviations: float) -> tuple[float, float]:
        reach = deviations * self.std
        return max(self.low, self.mean - reach), min(self.high, self.mean + reach)

    @classmethod
    def standardising(cls, name: str, band: BandStatistics) -> "Channel":
        return cls(
            name=name, mean=band.mean, std=band.std, low=band.low, high=band.high,
            offset=band.mean, scale=band.std,
        )  # fmt: skip

    def with_sample(self, values: np.ndarray) -> "Channel":
        """A hole counts as the mean, which is what a network sees there."""
        known = np.where(np.isfinite(values), values, self.mean)
        return self.model_copy(update={"sample": tuple(float(f"{v:.6g}") for v in known)})


def standardised(
    names: Sequence[str], statistics: Sequence[BandStatistics], pixels: np.ndarray
) -> list[Channel]:
    """Return the channels of a model that learns from (N, channels) `pixels`, among others."""
    channels = [
        Channel.standardising(name, band).with_sample(values)
        for name, band, values in zip(names, statistics, drawn(pixels).T, strict=True)
    ]
    bands = [own for own in channels if own.name not in HEIGHTS]
    least = min(SMALL_VARIATION, max(map(_variation, bands)) / SMALLER)
    varying = [own.sample for own in bands if _variation(own) >= least]

    def is_nearly_constant(own: Channel) -> bool:
        if own.name in HEIGHTS:  # a surface model varies little beside its altitude
            return own.low == own.high
        if not 0 < (variation := _variation(own)) < least:
            return variation < least
        is_colour = own.name.lower() in ("red", "green", "blue")
        return not is_colour and np.abs(np.corrcoef([own.sample, *varying])[0, 1:]).max() < FOLLOWS

    return [
        own.model_copy(update={"clipped": True, "scale": CLIPPED_AT * own.std})
        if is_nearly_constant(own)
        else own
        for own in channels
    ]


def _variation(channel: Channel) -> float:
    if np.mean(np.equal(channel.sample, np.median(channel.sample))) >= ONE_VALUE:
        return 0.0
    return channel.std / max(abs(channel.mean), channel.std)


class PredictDefaults(Section):
    """The settings that `predict` uses for a model unless it is given others."""

    window: int | None = Field(default=None, ge=1, le=limits.WINDOW)  # the tile size, if not given
    overlap: float = Field(default=0.25, ge=0, le=0.95)
    # For a network without global pooling: windows need not be blended, and give up this edge.
    margin: int | None = Field(default=None, ge=0, le=limits.WINDOW)
    tta: bool = False
    crf_engine: Literal["numba", "pydensecrf"] = "numba"


class HeatMap(Section):
    """How a class of points was learnt, and how they are found. All is in the model's pixels."""

    sigma: float = Field(gt=0, le=WIDEST)  # of the Gaussian that was learnt around a point
    spread: float = Field(ge=0, le=WIDEST)  # of the blur before peaks are sought
    spacing: float = Field(gt=0, le=4 * WIDEST)  # within which only the highest peak counts

    @classmethod
    def untuned(cls, sigma: float) -> "HeatMap":
        return cls(sigma=sigma, spread=0.4 * sigma, spacing=1.5 * sigma)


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
    heat_maps: dict[str, HeatMap] = Field(default_factory=dict)  # by class of points
    min_confidence: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    rankers: dict[str, Ranker] = Field(default_factory=dict)  # by class whose objects SAM proposes
    tile: int = Field(ge=1, le=limits.WINDOW)
    stride: int = Field(ge=1)
    fixed_size: bool = False
    # DINOv2's features vary with the size of its input, and the decoder has learnt those of a tile.
    whole_windows: bool = False
    flat_ground: bool = False  # whether it has learnt flat black or white as ground
    unlabelled: tuple[str, ...] = ()  # the `image_key` of what it has learnt from without labels
    predict: PredictDefaults = PredictDefaults()

    @model_serializer(mode="wrap")
    def _without_default(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A taught run knows its image by a hash of this, which a new key must not change."""
        return {k: v for k, v in dump(self).items() if k not in LATER_KEYS or v}

    @model_validator(mode="after")
    def _same_pixels(self) -> "ModelMetadata":
        if len({len(channel.sample) for channel in self.channels}) > 1:
            raise ValueError("the channels' samples differ in length")
        for key in ("heat_maps", "rankers"):
            if not set(getattr(self, key)) <= set(self.table.names):
                raise ValueError(f"{key}: names a class that the table lacks")
        return self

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
    def heat_indices(self) -> list[int]:
        """The classes whose heat maps the model gives, after its logits and any rims."""
        return [self.table.names.index(name) for name in self.heat_maps]

    def label_shape(self, side: int) -> tuple[int, ...]:
        return (side, side, 1 + len(self.heat_maps)) if self.heat_maps else (side, side)

    def least_confidence(self, name: str) -> float:
        usual = POINT_CONFIDENCE if name in self.heat_maps else POLYGON_CONFIDENCE
        return self.min_confidence.get(name, usual)

    @property
    def has_attention(self) -> bool:
        """Whether a transformer reads each window whole, so that the window's size matters."""
        return self.model in ("dino_unet", TAUGHT) and self.rgb_channels is not None

    @property
    def means(self) -> list[float]:
        return [channel.mean for channel in self.channels]

    @property
    def bounds(self) -> list[tuple[float, float]] | None:
        """The values to which each channel is clipped, if any is."""
        channels = self.channels
        return [own.bounds for own in channels] if any(own.clipped for own in channels) else None

    def with_channels(self, channels: Sequence[Channel]) -> "ModelMetadata":
        count = len(self.bands)
        own = {"bands": tuple(channels[:count]), "heights": tuple(channels[count:])}
        return self.model_copy(update=own)

    def with_sample(self, pixels: np.ndarray) -> "ModelMetadata":
        """Keep some of the (N, channels) `pixels` that the model has learnt from."""
        pairs = zip(self.channels, drawn(pixels).T, strict=True)
        return self.with_channels([channel.with_sample(values) for channel, values in pairs])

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
                flat_ground=self.flat_ground,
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
