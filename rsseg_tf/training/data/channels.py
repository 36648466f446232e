"""How each input channel is normalised, from its values in training."""

from collections.abc import Sequence

from rsseg_tf.datasets.cache import CachedScene, sample_pixels
from rsseg_tf.datasets.statistics import combine
from rsseg_tf.errors import InputError
from rsseg_tf.saved.metadata import Channel, ModelMetadata, standardised


def channels_of(
    names: Sequence[str],
    scenes: Sequence[CachedScene],
    rgb: Sequence[int] | None,
    source: ModelMetadata | None,
    origin: object,
) -> list[Channel]:
    """`source` is a model that is being fine-tuned, and `origin` what to name in an error."""
    statistics = combine(scene.statistics for scene in scenes)
    if empty := [name for name, band in zip(names, statistics, strict=True) if band.count == 0]:
        raise InputError(f"{origin}: '{empty[0]}' is nodata in every training pixel")
    channels = standardised(names, statistics, sample_pixels(scenes))
    return [_as_fed(own, index in (rgb or ()), source) for index, own in enumerate(channels)]


def _as_fed(channel: Channel, is_colour: bool, source: ModelMetadata | None) -> Channel:
    if is_colour:  # pretrained weights take 0 to 255
        black, white = channel.usual_range
        return channel.model_copy(update={"offset": black, "scale": (white - black) / 255})
    if source is None or source.rgb_channels or channel.clipped:
        return channel
    for old in source.channels:
        # A band that the source model knows, in the same units, keeps its normalisation.
        alike = abs(channel.mean - old.mean) < 2 * old.std and 1 / 3 < channel.std / old.std < 3
        if old.name == channel.name and alike:
            return channel.model_copy(update={"offset": old.offset, "scale": old.scale})
    return channel
