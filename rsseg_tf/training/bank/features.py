"""The features of a network's frozen encoder, which are computed once and kept in the cache."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.models.layers.inputs import SizeCheck
from rsseg_tf.models.layers.transformer import TokenGrid
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.saved.onnx_form.cache import CONVERSION
from rsseg_tf.saved.onnx_form.conversion import onnx_of
from rsseg_tf.saved.onnx_form.session import onnx_session
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.checksums import append_checksum, is_intact
from rsseg_tf.support.digest import digest_of

LARGEST = float(np.finfo(np.float16).max)


def frozen_grid(network: keras.Model) -> TokenGrid | None:
    """Return the last layer of a frozen transformer. No other encoder is costly enough to keep."""
    grids = [layer for layer in network.layers if isinstance(layer, TokenGrid)]
    if len(grids) != 1 or not isinstance(network.layers[1], SizeCheck):
        return None
    return None if keras.Model(network.input, grids[0].output).trainable_weights else grids[0]


def decoder_of(network: keras.Model) -> keras.Model:
    """Return the rest of a network with a frozen encoder. It takes the image and those features."""
    # Not from the input itself, which Keras would then detach from the network.
    (grid,) = (layer for layer in network.layers if isinstance(layer, TokenGrid))
    return keras.Model([network.layers[1].output, grid.output], network.output)


def normalised(image: np.ndarray, metadata: ModelMetadata) -> np.ndarray:
    """Return raw values as the network takes them, in the float16 in which they are kept."""
    if bounds := metadata.bounds:
        image = np.clip(image, *np.array(bounds, np.float32).T)
    offsets, scales = np.array([(c.offset, c.scale) for c in metadata.channels], np.float32).T
    # By rows: broadcasting over a last axis this short is slow.
    rows = image.reshape(len(image), -1) - np.tile(offsets, image.shape[1])
    rows /= np.tile(scales, image.shape[1])
    return np.clip(rows, -LARGEST, LARGEST).astype(np.float16).reshape(image.shape)


class FrozenEncoder:
    """Gives the float16 features of a `normalised` tile. Several threads may call it.

    With `in_8_bits`, ONNX Runtime computes them, as it will for `predict`. The network's weights
    are not read before the first call, when those of a checkpoint have arrived.
    """

    def __init__(
        self, network: keras.Model, grid: TokenGrid, metadata: ModelMetadata, in_8_bits: bool
    ) -> None:
        self._model = keras.Model(network.input, grid.output, name="encoder")
        self._colours, self._in_8_bits = list(metadata.rgb_channels or ()), in_8_bits
        self.patch, self.width = grid.patch, grid.output.shape[-1]
        self._starting = threading.Lock()

    def shape(self, side: int) -> tuple[int, int, int]:
        return side // self.patch, side // self.patch, self.width

    def compute(self, tile: np.ndarray) -> np.ndarray:
        """A tile at a time and on one core, so that its features depend on nothing else."""
        with self._starting:
            run = self._run
        return run(tile[None].astype(np.float32))[0].astype(np.float16)

    def __call__(self, tile: np.ndarray, scene: CachedScene, kind: object) -> np.ndarray:
        """Look in the cache first, where a scene's tiles of one `kind` are evicted together."""
        with self._starting:
            encoder = self._digest
        folder = cache_folder("banks") / digest_of(encoder, scene.id, scene.box, kind)[:24]
        # The name is of the pixels alone, so nothing else can make the features out of date.
        file = folder / digest_of(tile[..., self._colours])[:32]
        shape = self.shape(len(tile))
        with suppress(OSError, ValueError):  # another job may be writing it anew
            if is_intact(file):
                os.utime(folder)
                return np.fromfile(file, np.float16, math.prod(shape)).reshape(shape)
        features = self.compute(tile)
        with suppress(OSError):  # another job may evict the folder meanwhile
            folder.mkdir(parents=True, exist_ok=True)
            file.write_bytes(features.tobytes())
            append_checksum(file, file.name)
        return features

    @cached_property
    def _digest(self) -> str:
        layers = [layer.name for layer in self._model.layers]
        tapped = keras.tree.flatten(self._model.get_layer("dino_norm").input)
        taps = [tokens._keras_history.operation.name for tokens in tapped]
        precision = ("int8", CONVERSION) if self._in_8_bits else "float32"
        return digest_of(layers, taps, precision, [np.asarray(w) for w in self._model.weights])

    @cached_property
    def _run(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._in_8_bits:
            return onnx_session(onnx_of(self._model, "int8"), 1, None)
        traced = tf.function(self._model, autograph=False)
        return lambda tiles: traced(tiles).numpy()
