"""Choosing the engine for a model file, and keeping its converted form in the cache."""

import ctypes
import os
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

from rsseg_tf.errors import InputError, RunError, unknown
from rsseg_tf.inference.engines.gpu import device_engine, several_devices
from rsseg_tf.inference.engines.onnx_file import write_onnx
from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine, onnx_engine, tensorflow_engine
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, trim, using_cache
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.startup import load_tensorflow

ENGINES = ("auto", "tensorflow", "onnx")
ALIASES = {"tf": "tensorflow", "keras": "tensorflow", "onnxruntime": "onnx"}
CONVERSION = 3  # raise it when `export` changes what it writes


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
def open_engine(
    path: Path, digest: str, name: str, window: int, any_size: bool = False
) -> Engine | BatchEngine:
    """Return an engine for square windows, or with `any_size` for all up to that side.

    `digest` is the file's `content_hash`.
    """
    if path.suffix == ".onnx":
        return onnx_engine(path, window, any_size)
    if name == "tensorflow" or (name == "auto" and has_gpu()):
        return _keras_engine(path, window, any_size)
    try:
        load = partial(onnx_engine, window=window, any_size=any_size)
        return converted(path, digest, partial(write_onnx, path), load)
    except (RunError, OSError) as error:
        if name == "onnx":
            raise
        note(f"{error}; using TensorFlow")
        return _keras_engine(path, window, any_size)


def _keras_engine(path: Path, window: int, any_size: bool) -> Engine | BatchEngine:
    from rsseg_tf.saved.keras_file import load_model

    if devices := several_devices():
        return device_engine(path, window, devices)
    return tensorflow_engine(load_model(path), None if any_size else window)


def converted_file(digest: str) -> Path:
    return cache_folder("onnx") / f"{digest[:32]}-{CONVERSION}.onnx"


def converted(
    name: object, digest: str, write: Callable[[Path], object], load: Callable[[Path], Engine]
) -> Engine:
    """Load the ONNX form of a network from the cache, where `write` puts it if need be."""
    cached = converted_file(digest)
    with using_cache(), claimed(cached):
        if cached.exists():
            try:
                return load(cached)
            except InputError:
                cached.unlink()
        note(f"converting {name} for ONNX Runtime; this is done once")
        with atomic(cached) as draft:
            write(draft)
        trim()
        return load(cached)
