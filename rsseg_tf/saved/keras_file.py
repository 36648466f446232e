"""Saving and loading a `.keras` file that needs nothing beside it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from rsseg_tf import models  # before Keras, as it loads TensorFlow quietly

# isort: split
import keras
from keras.src.saving import saving_lib

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.models.layers.inputs import Normalise
from rsseg_tf.models.layers.rims import JoinRims
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.saved.files import model_file, plugin_objects, read_keras_metadata
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.config import validate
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
    if metadata.rim:
        logits = JoinRims(metadata.table.object_indices, name="join_rims", dtype="float32")(logits)
    return keras.Model(image, logits, name=f"{network.name}_model")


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


def save_model(
    network: keras.Model,
    out: StrPath,
    *,
    bands: Sequence[str],
    classes: Sequence[str] | ClassTable,
    tile: int,
    mean: Sequence[float],
    std: Sequence[float],
    heights: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Save a network that you trained yourself on (x - mean) / std, so that `predict` takes it.

    `mean` and `std` have one number for each of `bands`, then for each of `heights` ("dsm",
    "ndsm").
    """
    path = as_path(out)
    check_output(path, [], overwrite)
    table = classes if isinstance(classes, ClassTable) else ClassTable.from_names(list(classes))
    names = [*bands, *heights]
    wanted = (network.input_shape[-1], network.outputs[0].shape[-1])
    if path.suffix != ".keras" or not set(heights) <= {"dsm", "ndsm"}:
        raise InputError(f"{path}: the name must end in .keras, and heights be 'dsm' or 'ndsm'")
    if (len(names), len(table)) != wanted or not len(mean) == len(std) == len(names):
        raise InputError(
            f"the network has {wanted[0]} input channels and {wanted[1]} classes; got "
            f"{len(names)} names, {len(mean)} means, {len(std)} stds and {len(table)} classes"
        )
    channels = [
        {"name": name, "mean": m, "std": s, "offset": m, "scale": s}
        for name, m, s in zip(names, map(float, mean), map(float, std), strict=True)
    ]  # fmt: skip
    fields = {
        "model": network.name,
        "dataset_bands": bands,
        "bands": channels[: len(bands)],
        "heights": channels[len(bands) :],
        "table": table,
        "tile": network.input_shape[1] or tile,
        "stride": models.stride_of(network),
        "fixed_size": network.input_shape[1] is not None,
    }
    # A copy without the optimizer's state, which is twice the size of the weights.
    bare = keras.Model(network.input, network.outputs[0], name=network.name)
    write_model(with_metadata(bare, validate(ModelMetadata, fields, path)), path)
    return path
