"""Tests of a scene's pixels against a model's sample of its training pixels.

Distance from the training data alone proves nothing, as a lake is far from a desert. So a scene
fails only if no light or ground could give its values, or if it fits the training data closely
once its bands are moved or its heights are set aside, and badly as it is.

Each test gives a score, which is over 1 for a scene that fails. `benchmarks/domain_shift.py`
measures how far ordinary scenes stay below that.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rsseg_tf.audit.units import ANY_RATIO, STEADY, STEADY_RATIO, Levels, lone_band, other_scale
from rsseg_tf.audit.values import HIGHEST_GROUND
from rsseg_tf.datasets.statistics import drawn
from rsseg_tf.raster.bands.names import find_names
from rsseg_tf.saved.metadata import Channel, ModelMetadata

COMPARED = 64  # pixels of a scene whose nearest training pixels are found
RIDGE = 0.02  # of the largest variance, below which a direction counts for no more
ORDERS = 3  # other orders of the bands that are tried
# Moved bands must fit so many times better, and this closely. With one left out, the rest fit by
# chance more often: red roofs are much like plants in infrared.
REORDERED, SHIFTED = (1.35, 0.8), (3.0, 2.5)
BEYOND = 10  # standard deviations above its range, for one band alone
CONSTANT = 0.02  # a coefficient of variation
TALL = 80  # metres, which hardly any trees and few buildings reach
# On familiar ground, heights are at most so many times the training's, and begin within so many
# metres of them.
TALLER, RAISED = 2.2, 4.0
# A flat height is doubted where this share of such ground stood so many metres tall in training,
# and the image has this much of the training's contrast. The more so beyond this many pixels.
STANDING_SHARE, STANDING, LEAST_CONTRAST, FLAT_AREA = 0.1, 2.0, 0.4, 200**2
A_DSM = "it may be a DSM; give the height above the ground, which data_tools/make_ndsm.py derives"
NOT_METRES = "it may not be in metres; convert it, or give the file a unit tag"
OTHER_UNITS = (
    "may be in other units; convert it, or state the factor as the file's scale "
    "(gdal_translate -a_scale)"
)


class Shift(NamedTuple):
    score: float
    channel: str | None  # that is at fault, if it is one alone
    cause: str


class _Cloud:
    """Training pixels, among which distances are in standard deviations along each axis."""

    def __init__(self, pixels: np.ndarray) -> None:
        variances, axes = np.linalg.eigh(np.cov(pixels.T))
        self.mean, self.std = pixels.mean(0), pixels.std()
        self.spread = math.sqrt(variances.sum())
        self.whitening = axes / np.sqrt(variances + RIDGE * variances[-1])
        self._points = (pixels - self.mean) @ self.whitening
        self._squares = (self._points**2).sum(1)

    def nearest(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest point to each of (..., N, bands) pixels, and the mean distance."""
        own = (pixels - self.mean) @ self.whitening
        squares = self._squares - 2 * own @ self._points.T
        distances = np.sqrt(np.maximum(squares.min(-1) + (own**2).sum(-1), 1e-6))
        return squares.argmin(-1), distances.mean(-1)

    def misfit_in_any_light(self, pixels: np.ndarray) -> float:
        """Return the least distance of the pixels: as they are, or less a gain, veil or cast."""
        level, centred = self.mean.mean(), pixels - pixels.mean(0)
        readings = [
            pixels,
            pixels * level / (pixels.mean() or 1),
            (pixels - pixels.mean()) * self.std / (pixels.std() or 1) + level,
            centred * self.spread / (math.sqrt(centred.var(0).sum()) or 1) + self.mean,
        ]
        return float(self.nearest(np.stack(readings))[1].min())


@lru_cache(32)
def _cloud_of(bands: tuple[Channel, ...]) -> _Cloud | None:
    pixels = np.transpose([band.sample for band in bands])
    return _Cloud(pixels) if len(bands) > 1 and pixels.size and np.ptp(pixels, 0).any() else None


def _variety(pixels: np.ndarray) -> float:
    """Return the spread of colours beyond brightness and noise, which one kind of ground lacks."""
    variances = np.linalg.eigvalsh(np.cov(pixels.T))
    return math.sqrt(max(0, variances[-2] - variances[0]))


def shifts(
    metadata: ModelMetadata, pixels: np.ndarray, is_8_bit: bool, area: int
) -> Iterator[Shift]:
    """Test (N, channels) pixels, with NaN for holes, that were drawn from an `area` of pixels."""
    if math.isinf(metadata.bands[0].high):  # nothing is known of its training
        return
    used = [index for index, band in enumerate(metadata.bands) if not band.clipped]
    bands, values = tuple(metadata.bands[index] for index in used), pixels[:, used].astype(float)
    known = np.isfinite(values).all(1) & values.any(1)  # black is the same in any unit and order
    if known.sum() < COMPARED:
        return
    for band, own in zip(metadata.bands, pixels.T, strict=False):
        # Clipping hides any other value of such a band, but should not hide another unit.
        if band.clipped and band.std < STEADY * band.low < STEADY * band.high and (own > 0).all():
            ratio = own.mean() / band.mean
            yield _unlike(max(ratio, 1 / ratio) / ANY_RATIO, band, own, f"it {OTHER_UNITS}")
    values, heights = values[known], pixels[known, len(metadata.bands) :].astype(float)
    yield from _in_other_units(bands, values, is_8_bit)
    yield from _in_other_places(bands, values)
    colours = find_names(("red", "green", "blue"), [band.name for band in bands])
    if len(bands) > 3 and None not in colours:  # these follow each other more closely than the rest
        picks = sorted(pick for pick in colours if pick is not None)
        yield from _in_other_places(tuple(bands[pick] for pick in picks), values[:, picks])
    for height, own in zip(metadata.heights, heights.T, strict=True):
        if (found := np.isfinite(own)).sum() < COMPARED or height.clipped:
            continue
        doubts = list(_other_heights(height, own[found]))
        if height.name == "ndsm" and (cloud := _cloud_of(bands)):
            doubts += _other_heights_for_the_ground(height, own[found], cloud, values[found], area)
        score, doubt = max(doubts)
        yield _unlike(score, height, own[found], doubt)


def _in_other_units(bands: Sequence[Channel], values: np.ndarray, is_8_bit: bool) -> list[Shift]:
    mean, std, low, high = np.transpose([(b.mean, b.std, b.low, b.high) for b in bands])
    learnt = Levels.of(mean, std, low, high, all(band.is_8_bit for band in bands))
    own = Levels.of_pixels(values, is_8_bit)
    # Light and ground move all bands, so each is measured against how far the others have gone.
    above = np.maximum(0, own.mean - high) / np.maximum(std, 0.1 * np.abs(mean))
    if not bands[0].sample:  # nor does such a model clip a band that was nearly constant
        outside = np.abs(own.mean - np.clip(own.mean, low, high)) / std
        above = np.where(learnt.variation < CONSTANT, outside, above)
    alone = above / (1 + np.sort(above)[(len(bands) - 1) // 2]) / BEYOND
    fallen = learnt.top / own.top * np.median(own.top / learnt.top) * (learnt.variation < STEADY)
    scores = np.max([alone, fallen / STEADY_RATIO, lone_band(learnt, own)], 0)

    scale, brightest, worst = other_scale(learnt, own), int(own.top.argmax()), int(scores.argmax())
    return [
        _unlike(scale, bands[brightest], values[:, brightest], f"it {OTHER_UNITS}"),
        _unlike(
            scores[worst],
            bands[worst],
            values[:, worst],
            f"this band alone is off, and {OTHER_UNITS}",
        ),
    ]


def _unlike(score: float, channel: Channel, values: np.ndarray, doubt: str) -> Shift:
    cause = (
        f"{channel.name} ranges from {values.min():.5g} to {values.max():.5g}, but the model was "
        f"trained on {channel.low:.5g} to {channel.high:.5g}, so {doubt}"
    )
    return Shift(float(score), channel.name, cause)


def _in_other_places(bands: tuple[Channel, ...], values: np.ndarray) -> Iterator[Shift]:
    """Try the bands in other orders, and moved by one place, as when a foreign band comes first."""
    count = len(bands)
    if count < 3 or (whole := _cloud_of(bands)) is None:
        return
    variety, few = _variety(values) / whole.spread, drawn(values, COMPARED)
    every = list(range(count))
    moves = [(every, order, REORDERED) for order in _likely_orders(whole, values.mean(0))]
    moves += [(every[:-1], every[1:], SHIFTED), (every[1:], every[:-1], SHIFTED)]
    for places, sources, (better, close) in moves:
        if (cloud := _cloud_of(tuple(bands[place] for place in places))) is None:
            continue
        misfit = float(cloud.nearest(few[:, sources])[1])
        if (score := variety / misfit / close) > 0.25:  # or else the costlier half cannot matter
            score = min(score, cloud.misfit_in_any_light(few[:, places]) / misfit / better)
        moved = ", ".join(
            f"its {bands[source].name} as {bands[place].name}"
            for place, source in zip(places, sources, strict=True)
            if place != source
        )
        cause = (
            f"its bands are unlike those that the model was trained on, but fit with {moved}, so "
            "they may be other bands, or in another order; name them in their order with --bands"
        )
        yield Shift(score, None, cause)


def _likely_orders(cloud: _Cloud, means: np.ndarray) -> list[list[int]]:
    """Return the orders that bring the bands' means nearest to the training's."""
    every = tuple(range(len(means)))
    by_rank = tuple(np.argsort(means)[np.argsort(np.argsort(cloud.mean))])
    tried = permutations(every) if len(every) <= 4 else (by_rank, every[::-1])
    orders = np.array([order for order in tried if order != every])
    gaps = (((means[orders] - cloud.mean) @ cloud.whitening) ** 2).sum(1)
    return orders[np.argsort(gaps)[:ORDERS]].tolist()


def _other_heights(height: Channel, own: np.ndarray) -> Iterator[tuple[float, str]]:
    """Test the heights by themselves."""
    floor, middle, top = _floor_middle_and_top(own)
    if height.name == "dsm":
        span = max(height.high - height.low, HIGHEST_GROUND)
        doubt = "it may be of another kind, unit or altitude; check it, or fine-tune the model"
        yield max(middle - height.high, height.low - middle) / span, doubt
        return
    usual_top = _usual_top(height)
    yield (floor - height.mean) / max(HIGHEST_GROUND, 3 * height.std), A_DSM
    yield top / max(TALL, TALLER * usual_top), NOT_METRES
    yield (height.low - floor) / max(TALL, usual_top), "it may hold a fill value; tag it as nodata"


def _other_heights_for_the_ground(
    height: Channel, own: np.ndarray, cloud: _Cloud, values: np.ndarray, area: int
) -> Iterator[tuple[float, str]]:
    """Ground that looks like the training's has heights like the training's."""
    floor, _, top = _floor_middle_and_top(own)
    nearest, misfit = cloud.nearest(drawn(values, COMPARED))
    familiar = _variety(values) / cloud.spread / float(misfit)
    yield min(familiar, (floor - np.median(height.sample)) / RAISED), A_DSM
    yield min(familiar, top / _usual_top(height) / TALLER), NOT_METRES
    if not np.ptp(own):  # as is right for water or sand, but not for much varied ground
        familiar *= np.clip(area / FLAT_AREA, 1, 4)
        contrast = math.sqrt(values.var(0).sum()) / cloud.spread / LEAST_CONTRAST
        standing = np.mean(np.take(height.sample, nearest) > STANDING) / STANDING_SHARE
        yield min(familiar, contrast, standing), "it may be empty; check the file"


def _floor_middle_and_top(heights: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.sort(heights)[[int(share * len(heights)) for share in (0.02, 0.5, 0.98)]]


def _usual_top(height: Channel) -> float:
    sampled = _floor_middle_and_top(height.sample or [height.mean])[2]
    return max(sampled, height.mean + 2 * height.std, STANDING)
