"""Saving and loading a `.keras` file that needs nothing beside it."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from rsseg_tf import models  # before Keras, as it loads TensorFlow quietly

# isort: split
import keras
import numpy as np
from keras.src.saving import saving_lib

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.models.custom import as_network
from rsseg_tf.models.graph_builder import rgb_channels_of
from rsseg_tf.models.layers.heat import SplitHeat
from rsseg_tf.models.layers.inputs import Normalise
from rsseg_tf.models.layers.rims import JoinRims
from rsseg_tf.models.registry import BUILDERS
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.saved.files import model_file, plugin_objects, read_keras_metadata
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.config import validate
from rsseg_tf.support.console import note
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output


def normaliser(metadata: ModelMetadata) -> Normalise:
    return Normalise(
        range(len(metadata.channels)),
        [channel.offset for channel in metadata.channels],
        [channel.scale for channel in metadata.channels],
        metadata.model_dump_json(),
        metadata.bounds,
        name="normalise",
        dtype="float32",
    )


def with_metadata(network: keras.Model, metadata: ModelMetadata) -> keras.Model:
    """Return a model from raw pixel values to logits, which carries `metadata`."""
    image = keras.Input(network.input_shape[1:], name="image")
    logits = keras.tree.flatten(network(normaliser(metadata)(image)))[0]
    return keras.Model(image, saved_outputs(logits, metadata), name=f"{network.name}_model")


def saved_outputs(logits: keras.KerasTensor, metadata: ModelMetadata) -> Any:
    """From a network's logits, return those of the classes, then of any rims and heat maps."""
    rims, heat = [], []
    if points := metadata.heat_indices:
        logits, *heat = SplitHeat(points, name="heat", dtype="float32")(logits)
    if metadata.rim:
        join = JoinRims(metadata.table.object_indices, name="join_rims", dtype="float32")
        logits, *rims = join(logits)
    return [logits, *rims, *heat] if rims or heat else logits


def metadata_alone(metadata: ModelMetadata) -> keras.Model:
    """Return a model that only normalises, and carries `metadata`."""
    side = metadata.tile if metadata.fixed_size else None
    image = keras.Input((side, side, len(metadata.channels)), name="image")
    return keras.Model(image, normaliser(metadata)(image))


def write_model(model: keras.Model, path: Path) -> None:
    with atomic(path) as draft, draft.open("wb+") as file:
        # Into an open file, so that the draft of a killed process does not end in .keras.
        saving_lib.save_model(model, file)


def load_model(model: StrPath) -> keras.Model:
    """Load a run's model or a .keras file. It takes raw pixel values and returns logits.

    A model that has learnt objects returns a list: those logits, and the logits of their rims.
    One that counts points also returns the logits of their heat maps, last.
    """
    path = model_file(model)
    if path.suffix != ".keras":
        raise InputError(f"{path}: this needs a run folder or a .keras file")
    read_keras_metadata(path)
    own = plugin_objects(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return keras.saving.load_model(native_path(path), own, compile=False, safe_mode=True)
    except Exception as error:  # a damaged file fails in zipfile, h5py or Keras, each its own way
        raise InputError(f"{path}: cannot be loaded ({first_line(error)})") from error


class _Tiles(Protocol):
    metadata: ModelMetadata


def save_model(
    network: keras.Model,
    out: StrPath,
    tiles: _Tiles | None = None,
    *,
    bands: Sequence[str] | None = None,
    classes: Sequence[str] | ClassTable | None = None,
    tile: int | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    heights: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Save a network that you trained yourself to return logits, so that `predict` takes it.

    `tiles` is what `rsseg_tf.tiles` returned for its training. The file then has their bands,
    classes, pixel size, range of values and normalisation.

    Without `tiles`, give `bands`, `classes`, `tile`, `mean` and `std` for a network that takes
    (x - mean) / std. Those two have a number for each of `bands`, then for each of `heights`
    ("dsm", "ndsm"). Beside `tiles` they say how you normalised its raw values yourself.
    """
    path = as_path(out)
    check_output(path, [], overwrite)
    if path.suffix != ".keras" or not set(heights) <= {"dsm", "ndsm"}:
        raise InputError(f"{path}: the name must end in .keras, and heights be 'dsm' or 'ndsm'")
    if tiles is None:
        if bands is None or classes is None or tile is None or mean is None or std is None:
            raise InputError("save_model needs `tiles`, or bands, classes, tile, mean and std")
        metadata = _described(path, bands, heights, classes, tile, mean, std)
    elif not hasattr(tiles, "metadata") or heights or (bands, classes, tile) != (None,) * 3:
        raise InputError(
            "`tiles` must be what rsseg_tf.tiles returned, before any .map() or .take(), and "
            "takes the place of bands, heights, classes and tile"
        )
    else:
        metadata = _with_normalisation(tiles.metadata, mean, std)
    bare = _bare(network, metadata)
    if tiles is not None and mean is None:
        _check_colours(bare, metadata)
    own = {
        "model": bare.name,
        "model_options": {},
        "tile": bare.input_shape[1] or metadata.tile,
        "stride": models.stride_of(bare),
        "fixed_size": bare.input_shape[1] is not None,
    }
    if bare.name != metadata.model or own["fixed_size"]:  # the windows were another network's
        own["predict"] = metadata.predict.model_copy(update={"window": None, "margin": None})
        own["whole_windows"] = False
    write_model(with_metadata(bare, metadata.model_copy(update=own)), path)
    return path


def _described(
    path: Path,
    bands: Sequence[str],
    heights: Sequence[str],
    classes: Sequence[str] | ClassTable,
    tile: int,
    mean: Sequence[float],
    std: Sequence[float],
) -> ModelMetadata:
    """The range of the values in training is not known, and is left out."""
    table = classes if isinstance(classes, ClassTable) else ClassTable.from_names(list(classes))
    channels = [
        {"name": name, "mean": m, "std": s, "offset": m, "scale": s}
        for name, m, s in _by_channel([*bands, *heights], mean, std)
    ]
    fields = {"dataset_bands": bands, "bands": channels[: len(bands)], "table": table, "tile": tile}
    fields |= {"heights": channels[len(bands) :], "model": "", "stride": 1}
    return validate(ModelMetadata, fields, path)


def _by_channel(channels: Sequence[Any], mean: Any, std: Any) -> list[tuple[Any, float, float]]:
    if not np.shape(mean) == np.shape(std) == (len(channels),) or np.min(std) <= 0:
        raise InputError(f"give a mean and a positive std for each of the {len(channels)} channels")
    return list(zip(channels, map(float, mean), map(float, std), strict=True))


def _with_normalisation(metadata: ModelMetadata, mean: Any, std: Any) -> ModelMetadata:
    if mean is None and std is None:
        return metadata
    if any((own.offset, own.scale) != (0, 1) for own in metadata.channels):
        raise InputError("these tiles are normalised already, so give no mean and std beside them")
    given = _by_channel(metadata.channels, mean, std)
    return metadata.with_channels(
        [own.model_copy(update={"offset": m, "scale": s}) for own, m, s in given]
    )


def _bare(network: keras.Model, metadata: ModelMetadata) -> keras.Model:
    """Return a copy without training heads or the optimizer's state, which outweighs the rest."""
    counts = len(metadata.learnt_names), len(metadata.channels)
    if network.name in BUILDERS and models.stride_of(network) > 1:
        if (found := (network.outputs[0].shape[-1], network.input_shape[-1])) != counts:
            raise InputError(
                f"the network has {found[0]} classes and {found[1]} input channels; got "
                f"{counts[0]} classes and {counts[1]} channels"
            )
        return keras.Model(network.input, network.outputs[0], name=network.name)
    try:
        return as_network(network, network.name, *counts, verify=True)
    except InputError:  # its layers may need to know the size
        return as_network(network, network.name, *counts, size=metadata.tile, verify=True)


def _check_colours(network: keras.Model, metadata: ModelMetadata) -> None:
    is_raw = all(own.scale == 1 for own in metadata.channels)
    if not (is_raw or metadata.rgb_channels) and rgb_channels_of(network):
        note(
            f"{network.name} has an encoder for colours of 0 to 255, but was trained on "
            "standardised tiles; it would learn more from tiles(..., model=network)"
        )
