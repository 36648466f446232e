"""Choosing the engine for a model file."""

from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

from rsseg_tf.errors import InputError, RunError, unknown
from rsseg_tf.inference.engines.gpu import device_engine, in_16_bits, several_devices
from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine, onnx_engine, tensorflow_engine
from rsseg_tf.saved.onnx_form.cache import converted, converted_file
from rsseg_tf.saved.onnx_form.session import precision_of
from rsseg_tf.support.console import note
from rsseg_tf.support.cuda import driver_has_gpu
from rsseg_tf.support.startup import load_tensorflow

ENGINES = ("auto", "tensorflow", "onnx")


def has_gpu() -> bool:
    """Whether TensorFlow sees a GPU; it is not loaded where there is no NVIDIA device."""
    if not driver_has_gpu():
        return False
    load_tensorflow()
    import tensorflow as tf

    return bool(tf.config.list_physical_devices("GPU"))


def engine_name(name: str, path: Path) -> str:
    if name not in ENGINES:
        raise InputError(unknown("engine", name, ENGINES))
    if path.suffix == ".onnx" and name == "tensorflow":
        raise InputError(f"{path}: an .onnx file runs on the onnx engine only")
    return name


def runs_on_onnx(name: str, path: Path) -> bool:
    return path.suffix == ".onnx" or name == "onnx" or (name == "auto" and not has_gpu())


@lru_cache(1)
def open_engine(
    path: Path,
    digest: str,
    name: str,
    window: int,
    any_size: bool = False,
    precision: str = "float32",
    quantized: bytes | None = None,
) -> Engine | BatchEngine:
    """Return an engine for square windows, or with `any_size` for all up to that side.

    `digest` is the file's `content_hash`. int8 is for transformers only, unless the model has been
    `quantized`. The engine says which precision it has.
    """
    load = partial(onnx_engine, window=window, any_size=any_size)
    if quantized:
        return load(quantized)
    if path.suffix == ".onnx" and (precision != "int8" or precision_of(path) == "int8"):
        return load(path)
    if not runs_on_onnx(name, path):
        return _keras_engine(path, window, any_size, precision)
    try:
        return converted(
            converted_file(digest, precision), partial(_convert, path, precision), load
        )
    except (RunError, OSError) as error:
        if name == "onnx":
            raise
        if path.suffix == ".onnx":
            note(f"{error}; running the file as it is")
            return load(path)
        note(f"{error}; using TensorFlow")
        return _keras_engine(path, window, any_size, "float32")


def float_form(path: Path, digest: str) -> bytes:
    """Return a model file as ONNX in float32."""
    if path.suffix == ".onnx":
        return path.read_bytes()
    return converted(converted_file(digest), partial(_convert, path, "float32"), Path.read_bytes)


def _convert(path: Path, precision: str, draft: Path) -> None:
    from rsseg_tf.saved.onnx_form.conversion import onnx_of

    draft.write_bytes(onnx_of(path, precision))


def _keras_engine(path: Path, window: int, any_size: bool, precision: str) -> Engine | BatchEngine:
    from rsseg_tf.saved.keras_file import load_model

    if precision != "bfloat16" and (devices := several_devices()):
        own = [device._replace(half=device.half and precision == "auto") for device in devices]
        return device_engine(path, window, own)
    model = load_model(path)
    if precision != "bfloat16":
        return tensorflow_engine(model, None if any_size else window)
    engine = tensorflow_engine(in_16_bits(model, "mixed_bfloat16"), None if any_size else window)
    return replace(engine, precision=precision)
