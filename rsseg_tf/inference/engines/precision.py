"""In which numbers a network is run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.saved.onnx_form.cache import usual_precision

PRECISIONS = ("auto", "float32", "int8", "bfloat16")
_ENGINES = {"int8": "onnx", "bfloat16": "tensorflow"}  # the only ones that have them


def check_precision(name: str) -> str:
    if name not in PRECISIONS:
        raise InputError(unknown("precision", name, PRECISIONS))
    return name


def engine_for(precision: str, engine: str) -> str:
    """Return the engine that has a precision; `engine` is the one that was asked for."""
    needed = _ENGINES.get(check_precision(precision), engine)
    if engine not in ("auto", needed):
        raise InputError(f"--precision {precision} needs the {needed} engine, and not {engine}")
    return needed


def settled(precision: str, has_attention: bool, on_onnx: Callable[[], bool]) -> str:
    """Return what `auto` means here. On a GPU it stays `auto`, as that chooses for itself."""
    if precision != "auto":
        return precision
    return usual_precision(has_attention) if on_onnx() else "auto"


class Tile(NamedTuple):
    """One to calibrate an 8-bit network on, or to check it on."""

    x: np.ndarray  # (1, H, W, channels)
    valid: np.ndarray  # (H, W): the pixels that count
