"""From a backbone and the source that a user or a recipe names, to its weights file."""

from pathlib import Path

from rsseg_tf.published.catalogue import KEYWORDS, HubWeights, imagenet_of
from rsseg_tf.published.files import WeightsFile, find_weights
from rsseg_tf.published.keras_cache import keras_file


def weights_file(
    backbone: str, source: str | Path, top: bool = False, patience: float | None = None
) -> WeightsFile:
    """Return the file, downloaded if need be. `patience` is that of `hub_file`."""
    if source not in KEYWORDS:
        return find_weights(source, backbone, top, patience)
    entry = imagenet_of(backbone, top)
    if not isinstance(entry, HubWeights):
        return keras_file(entry)
    return find_weights(str(entry.url), patience=patience)
