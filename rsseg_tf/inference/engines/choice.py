"""Choosing the runtime and the precision in which a network runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from rsseg_tf.errors import InputError, RunError, unknown
from rsseg_tf.inference.engines.gpu import device_engine, in_16_bits, several_devices
from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine, onnx_engine, tensorflow_engine
from rsseg_tf.saved.onnx_form.cache import converted, converted_file, usual_precision
from rsseg_tf.saved.onnx_form.session import precision_of
from rsseg_tf.support.console import note
from rsseg_tf.support.cuda import driver_has_gpu
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.startup import load_tensorflow

ENGINES = ("auto", "tensorflow", "onnx")
PRECISIONS = ("auto", "float32", "int8", "bfloat16")
_ONLY_ENGINE = {"int8": "onnx", "bfloat16": "tensorflow"}
Model = InputPath | Callable[[], Any]  # a file, or what builds a new Keras model
Loaded = TypeVar("Loaded")


def has_gpu() -> bool:
    """Whether TensorFlow sees a GPU; it is not loaded where there is no NVIDIA device."""
    if not driver_has_gpu():
        return False
    load_tensorflow()
    import tensorflow as tf

    return bool(tf.config.list_physical_devices("GPU"))


def choose_engine(
    name: str, precision: str, has_attention: bool, onnx_file: InputPath | None = None
) -> tuple[str, str]:
    """Return the runtime and precision for those that were asked for.

    A precision stays "auto" on a GPU, which chooses for itself. A runtime that stays "auto" is
    chosen where the model is run, which may be another machine.
    """
    for kind, value, known in (("engine", name, ENGINES), ("precision", precision, PRECISIONS)):
        if value not in known:
            raise InputError(unknown(kind, value, known))
    if name not in ("auto", needed := _ONLY_ENGINE.get(precision, name)):
        raise InputError(f"--precision {precision} needs the {needed} engine, and not {name}")
    if onnx_file and needed == "tensorflow":
        raise InputError(f"{onnx_file}: an .onnx file runs on the onnx engine only")
    if precision == "auto" and (onnx_file or _runs_on_onnx(needed)):
        precision = usual_precision(has_attention)
    return needed, precision


def _runs_on_onnx(name: str) -> bool:
    return name == "onnx" or (name == "auto" and not has_gpu())


def start_engine(
    model: Model, digest: str, name: str, precision: str, window: int, any_size: bool
) -> Engine | BatchEngine:
    """Return an engine for square windows, or with `any_size` for all up to that side.

    `digest` names the model in the cache. int8 applies to a transformer's blocks only. The engine
    says which precision it has.
    """
    load = partial(onnx_engine, window=window, any_size=any_size)
    onnx_file = model if isinstance(model, InputPath) and model.suffix == ".onnx" else None
    if onnx_file and (precision != "int8" or precision_of(onnx_file) == "int8"):
        return load(onnx_file)
    if not (onnx_file or _runs_on_onnx(name)):
        return _keras_engine(model, window, any_size, precision)
    try:
        return onnx_form(model, digest, precision, load)
    except (RunError, OSError) as error:
        if name == "onnx" or not isinstance(model, InputPath):
            raise
        note(f"{error}; {'running the file as it is' if onnx_file else 'using TensorFlow'}")
        return load(onnx_file) if onnx_file else _keras_engine(model, window, any_size, "float32")


def onnx_form(model: Model, digest: str, precision: str, load: Callable[[Path], Loaded]) -> Loaded:
    """Load a model's ONNX form, which is made once and kept in the cache."""

    def write(draft: Path) -> None:
        from rsseg_tf.saved.onnx_form.conversion import onnx_of

        draft.write_bytes(onnx_of(model if isinstance(model, InputPath) else model(), precision))

    return converted(converted_file(digest, precision), write, load)


def _keras_engine(
    model: Model, window: int, any_size: bool, precision: str
) -> Engine | BatchEngine:
    from rsseg_tf.saved.keras_file import load_model

    if isinstance(model, InputPath) and precision != "bfloat16" and (devices := several_devices()):
        own = [device._replace(half=device.half and precision == "auto") for device in devices]
        return device_engine(model, window, own)
    network = load_model(model) if isinstance(model, InputPath) else model()
    if precision != "bfloat16":
        return tensorflow_engine(network, None if any_size else window)
    engine = tensorflow_engine(in_16_bits(network, "mixed_bfloat16"), None if any_size else window)
    return replace(engine, precision=precision)
