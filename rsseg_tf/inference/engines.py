"""Choosing the engine for a model file, and keeping its converted form in the cache."""

import ctypes
import os
from functools import lru_cache
from pathlib import Path

from filelock import FileLock

from rsseg_tf.errors import InputError, RunError, unknown
from rsseg_tf.inference.conversion import write_onnx
from rsseg_tf.inference.runtimes import Engine, onnx_engine, tensorflow_engine
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.startup import load_tensorflow

ENGINES = ("auto", "tensorflow", "onnx")
ALIASES = {"tf": "tensorflow", "keras": "tensorflow", "onnxruntime": "onnx"}
CONVERSION = 1  # raise it when `export` changes what it writes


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
        return _keras_engine(path, window)
    try:
        return _converted(path, digest, window)
    except (RunError, OSError) as error:
        if name == "onnx":
            raise
        note(f"{error}; using TensorFlow")
        return _keras_engine(path, window)


def _keras_engine(path: Path, window: int) -> Engine:
    from rsseg_tf.saved.keras_file import load_model

    return tensorflow_engine(load_model(path), window)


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
        with atomic(cached) as draft:
            write_onnx(path, draft)
    return onnx_engine(cached, window)
