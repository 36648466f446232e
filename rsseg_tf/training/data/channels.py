"""How each input channel is normalised, from its values in training."""

from collections.abc import Sequence

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.datasets.statistics import BandStatistics, combine
from rsseg_tf.errors import InputError
from rsseg_tf.saved.metadata import Channel, ModelMetadata


def channels_of(
    names: Sequence[str],
    scenes: Sequence[CachedScene],
    rgb: Sequence[int] | None,
    source: ModelMetadata | None,
    origin: object,
) -> list[Channel]:
    """`source` is a model that is being fine-tuned, and `origin` what to name in an error."""
    bands = list(zip(names, combine(scene.statistics for scene in scenes), strict=True))
    if empty := [name for name, band in bands if band.count == 0]:
        raise InputError(f"{origin}: '{empty[0]}' is nodata in every training pixel")
    return [_channel(*band, index in (rgb or ()), source) for index, band in enumerate(bands)]


def _channel(
    name: str, band: BandStatistics, is_colour: bool, source: ModelMetadata | None
) -> Channel:
    channel = Channel.standardising(name, band)
    if is_colour:  # pretrained weights take 0 to 255
        black, white = channel.usual_range
        return channel.model_copy(update={"offset": black, "scale": (white - black) / 255})
    if source is None or source.rgb_channels:
        return channel
    for old in source.channels:
        # A band that the source model knows, in the same units, keeps its normalisation.
        alike = abs(band.mean - old.mean) < 2 * old.std and 1 / 3 < band.std / old.std < 3
        if old.name == name and alike:
            return channel.model_copy(update={"offset": old.offset, "scale": old.scale})
    return channel
