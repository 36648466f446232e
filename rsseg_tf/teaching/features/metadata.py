"""How a taught model reads images: as the model that it corrects, or as suits its own image."""

import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.statistics import SAMPLED_PIXELS, BandStatistics, combine, drawn
from rsseg_tf.datasets.view import View, real_units
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.raster.scene import HEIGHTS, Scene
from rsseg_tf.saved.metadata import TAUGHT, Channel, ModelMetadata, PredictDefaults, standardised
from rsseg_tf.support import limits
from rsseg_tf.teaching.features.windows import Windows

PATCH, WINDOW, MARGIN = 8, 256, 16
TILE = 160  # in which `distil` shows it imagery
# Finer pixels than these cost time, and leave a window too little of the ground around them.
FINE_METRES, FACTORS = 0.25, (1.0, 1.5, 2.0, 3.0)


def patch_of(metadata: ModelMetadata) -> int:
    """A larger window has larger patches, as attention costs the square of their number."""
    return PATCH * math.ceil((metadata.predict.window or metadata.tile) / (1.5 * WINDOW))


def _shrink(scene: Scene, bands: Sequence[str], given: float | None) -> tuple[float, float | None]:
    """Return by how much the image is shrunk, and its pixel size after that."""
    if given is not None and not 1 <= given <= limits.SHRINK:
        raise InputError(f"--shrink must be from 1 to {limits.SHRINK}; got {given:g}")
    with ExitStack() as stack:
        reader = SceneReader(stack, scene, View((tuple(bands),)))
        size, side = reader.pixel_size, min(reader.native.box.shape)
    most = min(FINE_METRES / size, side / WINDOW) if size else 1
    factor = given or max(own for own in FACTORS if own <= max(1, most))
    return factor, size and float(f"{size * factor:.4g}")


def plain_metadata(scene: Scene, bands: Sequence[str], shrink: float | None) -> ModelMetadata:
    """Return metadata that still lacks its classes, and the statistics of `measured`."""
    heights = [kind for kind in HEIGHTS if getattr(scene, kind)]
    factor, size = _shrink(scene, bands, shrink)
    channels = [Channel.standardising(n, BandStatistics(1, 0, 0, 0, 0)) for n in (*bands, *heights)]
    return ModelMetadata(
        model=TAUGHT,
        rgb_channels=colour_channels(bands),
        dataset_bands=tuple(bands),
        bands=tuple(channels[: len(bands)]),
        heights=tuple(channels[len(bands) :]),
        table=ClassTable.from_names(["0", "1"]),
        pixel_size=size,
        shrink=factor,
        units=real_units([*bands, *heights]),
        flat_ground=scene.keep_border,
        tile=TILE,
        stride=PATCH,
        predict=PredictDefaults(window=WINDOW, margin=MARGIN),
    )


def metadata_after(base: ModelMetadata, source: object) -> ModelMetadata:
    """A network without a margin pools over its window, so it keeps the one that it has."""
    usual = base.predict
    any_size = usual.margin is not None and not (base.fixed_size or base.whole_windows)
    window = WINDOW if any_size else usual.window
    metadata = base.model_copy(update={"predict": usual.model_copy(update={"window": window})})
    stride, side = math.lcm(base.stride, patch_of(metadata)), window or base.tile
    if base.fixed_size and side % stride:
        raise InputError(
            f"{source}: takes only windows of {side} px, and this needs a multiple of {stride}"
        )
    own = {
        "model": TAUGHT,
        "model_options": {},
        "rgb_channels": colour_channels(base.band_names),
        "stride": stride,
        "tile": -(-base.tile // stride) * stride,
        "predict": usual.model_copy(update={"window": -(-side // stride) * stride, "tta": False}),
    }
    return base.model_copy(update=own)


def measured(
    metadata: ModelMetadata, windows: Windows
) -> tuple[list[tuple[int, int]], list[Channel]]:
    """Return the windows that stand for the image, and its channels as those show them."""
    places, parts, pixels, image = [], [], [], windows.reader.scene.image[0]
    for place, data, valid in windows.survey():
        places.append(place)
        parts.append([BandStatistics.of(plane[valid]) for plane in data])
        pixels.append(data[:, valid].T[:: max(1, valid.size // 5000) | 1].astype(np.float32))
    if not places:
        where = "everywhere in the area" if windows.reader.scene.areas else "everywhere"
        raise InputError(f"{image}: is nodata {where}")
    names, statistics = [channel.name for channel in metadata.channels], combine(parts)
    if empty := [name for name, band in zip(names, statistics, strict=True) if band.count == 0]:
        raise InputError(f"{image}: its '{empty[0]}' is nodata wherever it was read")
    return places, standardised(names, statistics, np.concatenate(pixels))


def having_seen(base: ModelMetadata, channels: Sequence[Channel]) -> ModelMetadata:
    """Return the metadata of a corrected model, which knows its base's imagery and `channels`."""
    if not base.bands[0].sample:
        return base
    old, new = (np.transpose([own.sample for own in each]) for each in (base.channels, channels))
    return base.with_sample(np.concatenate([drawn(own, SAMPLED_PIXELS // 2) for own in (old, new)]))
