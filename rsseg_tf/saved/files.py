"""Finding a model's file and reading its metadata, without TensorFlow."""

import json
import zipfile
from typing import Any

from rsseg_tf.errors import InputError, first_line, listing
from rsseg_tf.saved.metadata import ModelMetadata, parse_metadata
from rsseg_tf.support import limits
from rsseg_tf.support.custom_objects import Entry, custom_objects, serialized_objects
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source

METADATA_KEY = "rsseg_tf"
ONNX_METADATA = 14  # the field of a model that repeats pairs of a key (1) and a value (2)


def read_metadata(path: InputPath) -> ModelMetadata:
    """Read the metadata of a .keras or .onnx file, without TensorFlow."""
    if path.suffix == ".keras":
        return read_keras_metadata(path)
    if path.stat().st_size > limits.MODEL_BYTES:
        raise InputError(f"{path}: larger than the limit for a model, 4 GiB")
    try:
        entries = [dict(_fields(v)) for n, v in _fields(path.read_bytes()) if n == ONNX_METADATA]
        stored = {entry.get(1): entry.get(2, b"").decode() for entry in entries}
    except Exception as error:  # protobuf's DecodeError, among others
        raise InputError(f"{path}: not a whole ONNX file ({first_line(error)})") from None
    return parse_metadata(stored.get(METADATA_KEY.encode()), path)


def _fields(message: bytes) -> list[tuple[int, Any]]:
    """Decode a protobuf message by field numbers, as `onnx` is slow to import."""
    from google.protobuf import empty_pb2, unknown_fields

    parsed = empty_pb2.Empty.FromString(message)
    return [(field.field_number, field.data) for field in unknown_fields.UnknownFieldSet(parsed)]


MODEL_FILE = "model.keras"
CONFIG, WEIGHTS = "config.json", "model.weights.h5"  # inside it


def model_file(model: StrPath) -> InputPath:
    """Return the model file that a run folder or a file name stands for."""
    path = as_source(model)
    # A web server does not say what is a folder, so the file in it is asked for.
    if (path.suffix not in (".keras", ".onnx") or path.is_dir()) and (
        inside := path / MODEL_FILE
    ).is_file():
        return inside
    if path.is_dir():
        if (path / "run.json").is_file():
            best = path / "checkpoints" / "best.keras"
            so_far = f", or use {best}" if best.is_file() else ""
            raise InputError(
                f"{path}: this run is not finished; repeat its `train` command{so_far}"
            )
        raise InputError(f"{path}: not a run folder, as it has no {MODEL_FILE}")
    if not path.is_file():
        raise InputError(f"{path}: no such run folder or model file")
    if path.suffix not in (".keras", ".onnx"):
        raise InputError(f"{path}: expected a run folder, a .keras file or an .onnx file")
    return path


def _objects(path: InputPath) -> list[Entry]:
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            if sum(sizes.values()) > limits.MODEL_BYTES or sizes[CONFIG] > 32 << 20:
                raise InputError(f"{path}: unpacks to more than the limit for a model, 4 GiB")
            if "model.weights.npz" in sizes:
                raise InputError(f"{path}: holds weights that could run code, and is not loaded")
            return list(serialized_objects(json.loads(archive.read(CONFIG))))
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError, OSError, RecursionError) as error:
        raise InputError(f"{path}: not a whole .keras file ({first_line(error)})") from None


def plugin_objects(path: InputPath) -> dict[str, Any]:
    """Return the user's own classes that a .keras file needs, which must have been defined."""
    return _plugin_objects(_objects(path), path)


def _plugin_objects(objects: list[Entry], path: InputPath) -> dict[str, Any]:
    found = custom_objects(objects, path)
    for config in (e.get("config", {}) for e in objects if e["class_name"] == "RegisteredNetwork"):
        from rsseg_tf.models.registry import RegisteredNetwork, is_registered

        if not is_registered(name := str(config.get("builder"))):
            own = f" with the layer {listing(kinds)}" if (kinds := config.get("own_layers")) else ""
            raise InputError(
                f"{path}: needs the registered network '{name}'{own}; pass --plugin FILE, or in "
                "Python import it first"
            )
        found["rsseg_tf>RegisteredNetwork"] = RegisteredNetwork
    return found


def read_keras_metadata(path: InputPath) -> ModelMetadata:
    """Read a .keras file's metadata, and refuse a file that could run code or lacks its plugin."""
    _plugin_objects(objects := _objects(path), path)
    texts = (e.get("config", {}).get("card") for e in objects if e["class_name"] == "Normalise")
    return parse_metadata(next(texts, None), path)
