"""What runs the network: TensorFlow, or ONNX Runtime, which is faster on a CPU."""

import ctypes
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import rsseg_tf
from rsseg_tf import limits
from rsseg_tf.cache_folder import cache_folder
from rsseg_tf.console import note
from rsseg_tf.errors import InputError, RunError, first_line, unknown
from rsseg_tf.inference.card import Card, parse_card, read_keras_card
from rsseg_tf.parallel import usable_cores
from rsseg_tf.startup import load_tensorflow

ENGINES = ("auto", "tensorflow", "onnx")
ALIASES = {"tf": "tensorflow", "keras": "tensorflow", "onnxruntime": "onnx"}
CARD_KEY = "rsseg_tf"
CONVERSION = 1  # raise it when `export` changes what it writes


@dataclass(frozen=True)
class Engine:
    """`run` maps (1, H, W, channels) raw values to logits; `threads` may call it at once."""

    name: str
    run: Callable[[np.ndarray], np.ndarray]
    threads: int


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_card(path: Path) -> Card:
    """Read the card of a .keras or .onnx file, without TensorFlow."""
    if path.suffix == ".keras":
        return read_keras_card(path)
    import onnx

    if path.stat().st_size > limits.MODEL_BYTES:
        raise InputError(f"{path}: larger than the limit for a model, 4 GiB")
    try:
        model = onnx.load(path, load_external_data=False)
    except Exception as error:  # protobuf's DecodeError, among others
        raise InputError(f"{path}: not a whole ONNX file ({first_line(error)})") from None
    return parse_card({p.key: p.value for p in model.metadata_props}.get(CARD_KEY), path)


def has_gpu() -> bool:
    """Whether TensorFlow sees a GPU; it is not loaded where there is no NVIDIA device."""
    try:
        if ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1").cuInit(0) != 0:
            return False
    except OSError:
        return False
    load_tensorflow()
    import tensorflow as tf

    return bool(tf.config.list_physical_devices("GPU"))


def engine_name(name: str, path: Path) -> str:
    name = ALIASES.get(name, name)
    if name not in ENGINES:
        raise InputError(unknown("engine", name, ENGINES))
    if path.suffix == ".onnx" and name == "tensorflow":
        raise InputError(f"{path}: an .onnx file runs on the onnx engine only")
    return name


@lru_cache(1)
def open_engine(path: Path, digest: str, name: str, window: int) -> Engine:
    """Return an engine for square windows. `digest` is the file's `content_hash`."""
    if path.suffix == ".onnx":
        return onnx_engine(path, window)
    if name == "tensorflow" or (name == "auto" and has_gpu()):
        return tensorflow_engine(rsseg_tf.load_model(path), window)
    try:
        return _converted(path, digest, window)
    except (RunError, OSError) as error:
        if name == "onnx":
            raise
        note(f"{error}; using TensorFlow")
        return tensorflow_engine(rsseg_tf.load_model(path), window)


def converted_file(digest: str) -> Path:
    return cache_folder("onnx") / f"{digest[:32]}-{CONVERSION}.onnx"


def _converted(path: Path, digest: str, window: int) -> Engine:
    cached = converted_file(digest)
    cached.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{cached}.lock"):
        if cached.exists():
            try:
                return onnx_engine(cached, window)
            except InputError:
                cached.unlink()
        note(f"converting {path} for ONNX Runtime; this is done once")
        rsseg_tf.export(path, cached)
    return onnx_engine(cached, window)


def onnx_engine(path: Path, window: int | None) -> Engine:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    # Windows side by side, one a core, beat one window across the cores, but take more memory.
    cores = usable_cores()
    threads = min(cores, 4, max(1, 2048**2 // (window or 1) ** 2))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = cores - threads + 1
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if window:  # known sizes let it fold the shape arithmetic and choose blocked layouts
        for name, size in (("batch", 1), ("height", window), ("width", window)):
            options.add_free_dimension_override_by_name(name, size)
    try:
        session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        raise InputError(f"{path}: ONNX Runtime cannot load it ({first_line(error)})") from None
    name = session.get_inputs()[0].name

    def run(x: np.ndarray) -> np.ndarray:
        try:
            return session.run(None, {name: x})[0]
        except Exception as error:
            if "alloc" in str(error).lower():
                raise MemoryError from error
            raise

    return Engine("onnx", run, threads)


def tensorflow_engine(model: Any, window: int) -> Engine:
    import tensorflow as tf

    from rsseg_tf.models.layers.convolution import forward_only

    with forward_only():
        function = tf.function(lambda x: model(x, training=False), autograph=False)
        traced = function.get_concrete_function(
            tf.TensorSpec((1, window, window, model.input_shape[-1]))
        )

    def run(x: np.ndarray) -> np.ndarray:
        try:
            return traced(tf.constant(x)).numpy()
        except tf.errors.ResourceExhaustedError as error:
            raise MemoryError from error

    return Engine("tensorflow", run, min(usable_cores(), 2))
