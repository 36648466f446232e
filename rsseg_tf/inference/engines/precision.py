"""In which numbers a network is run."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.inference.windows.sliding_window import network_input
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.pixels import Pixels
from rsseg_tf.saved.card import Card
from rsseg_tf.saved.onnx_form.cache import usual_precision

PRECISIONS = ("auto", "float32", "int8", "bfloat16")
_ENGINES = {"int8": "onnx", "bfloat16": "tensorflow"}  # the only ones that have them
SIDE, ACROSS = 256, 4  # of the tiles to calibrate on, and how many down and across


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


@dataclass(frozen=True)
class Calibration:
    """Tiles from all over an image."""

    digest: str
    tiles: list[np.ndarray] = field(compare=False)

    @classmethod
    def of(cls, pixels: Pixels, frame: Box, card: Card) -> "Calibration":
        side = card.tile if card.fixed_size else -(-SIDE // card.stride) * card.stride
        for count in (ACROSS, 4 * ACROSS):  # the second if the first finds only nodata
            found = (own for own in map(pixels.read, frame.squares(side, count)) if own[1].any())
            tiles = [
                network_input(*own, (side, side), card.means, False)[None]
                for own in islice(found, ACROSS**2)
            ]
            if tiles:
                return cls(hashlib.sha256(np.concatenate(tiles).data).hexdigest(), tiles)
        raise InputError("--precision int8 finds no data to calibrate on in the first image")
