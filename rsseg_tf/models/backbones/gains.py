"""Bringing pretrained features to the scale that freshly initialised layers expect.

VGG16 has no BatchNorm and takes colours as 0 to 255, so its features are tens or hundreds of times
larger than those of a fresh branch, by a factor that differs from level to level.
"""

from collections.abc import Collection, Sequence

import keras
import numpy as np

from rsseg_tf.models.layers.convolution import GainConv2D

PROBE_SIDE = 128
COLOUR_MEAN, COLOUR_SPREAD = 115.0, 58.0  # of ImageNet's 8-bit colours


def balance(model: keras.Model, rgb: Sequence[int], loaded: Collection[str]) -> None:
    """Set the gain of each fresh `GainConv2D` so that its input has a root mean square near 1."""
    readers: dict[int, list[GainConv2D]] = {}
    for layer in model.layers:  # from the input onwards, so a gain is set before it is relied on
        if isinstance(layer, GainConv2D) and layer.name not in loaded:
            readers.setdefault(id(layer.input), []).append(layer)
    height, width, channels = (side or PROBE_SIDE for side in model.input_shape[1:])
    probe = _probe(height, width, channels)
    probe[..., list(set(rgb))] = probe[..., list(set(rgb))] * COLOUR_SPREAD + COLOUR_MEAN
    for layers in readers.values():
        features = np.asarray(keras.Model(model.input, layers[0].input)(probe), np.float64)
        size = np.sqrt(np.mean(features**2))
        if 0 < size < np.inf:
            for layer in layers:
                # A power of two: exact in any precision, and the same on every worker.
                layer.gain.assign(2.0 ** -round(np.log2(size)))


def _probe(height: int, width: int, channels: int) -> np.ndarray:
    """Return standardised rectangles of all sizes, which have a photograph's edges and greys."""
    rng, image = np.random.default_rng(0), np.zeros((1, height, width, channels), np.float32)
    for side in np.geomspace(PROBE_SIDE, 3, 8).astype(int):
        for _ in range(height * width // (4 * side**2) + 1):
            top, left = rng.integers(height), rng.integers(width)
            colour = 0.9 * rng.normal() + 0.4 * rng.normal(size=channels)
            image[0, top : top + side, left : left + side] = colour
    return image
