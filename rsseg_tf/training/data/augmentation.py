"""The random choices behind one augmented tile. `pipeline` applies them."""

import numpy as np

from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.training.recipe import Augment

AIRLIGHT = (0.3, 0.95)  # the grey that haze fades to, between black and white


def orientation(rng: np.random.Generator, augment: Augment) -> np.ndarray:
    """Return whether to transpose, then reverse the rows, then reverse the columns."""
    transpose, rows, columns = rng.integers(2, size=3, dtype=bool)
    if not augment.quarter_turns:
        return np.array([False, rows, columns]) & augment.flips
    # A turn reverses an odd number of axes after a transpose, and an even number without.
    return np.array([transpose, rows, columns if augment.flips else rows != transpose])


def mosaic_cut(rng: np.random.Generator, tile: int | tuple[int, int], beta: float) -> np.ndarray:
    """Return the row and column at which four crops meet (Jiang and Li, equation 1)."""
    return np.round(rng.beta(beta, beta, 2) * tile).astype(np.int32)


def jitters_colour(augment: Augment) -> bool:
    """Whether a tile's values may change, and so may leave their range."""
    amounts = (augment.brightness, augment.contrast, augment.saturation, augment.hue)
    return any((*amounts, augment.band_gain, augment.haze, augment.sharpness, augment.noise))


def colour_jitter(
    rng: np.random.Generator, augment: Augment, metadata: ModelMetadata, tile_means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (matrix, offset) for `pixels @ matrix + offset`, which leaves height as it is.

    Saturation and hue scale and turn the three colour bands around the grey axis. Contrast,
    brightness, gain and haze act on every band.
    """
    bands = len(metadata.bands)
    saturation, hue, contrast, brightness = rng.uniform(-1, 1, 4) * [
        augment.saturation, augment.hue, augment.contrast, augment.brightness,
    ]  # fmt: skip
    mix = np.eye(bands)
    if bands >= 3:
        grey = np.full((3, 3), 1 / 3)
        quarter_turn = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / np.sqrt(3)
        turn = np.cos(2 * np.pi * hue) * (np.eye(3) - grey) + np.sin(2 * np.pi * hue) * quarter_turn
        rgb = colour_channels(metadata.band_names)
        mix[np.ix_(rgb, rgb)] = grey + (1 + saturation) * turn
    gain = 1 + rng.uniform(-1, 1, bands) * augment.band_gain
    # Work on 0 to 1 in each band, so that bands of different ranges mix as colours do.
    black, white = np.array([band.usual_range for band in metadata.bands]).T
    span = white - black
    centre = (tile_means[:bands] - black) / span @ mix
    matrix, offset = np.eye(len(metadata.channels)), np.zeros(len(metadata.channels))
    matrix[:bands, :bands] = mix / span[:, None] * (1 + contrast) * gain * span
    offset[:bands] = (brightness - contrast * centre) * gain * span
    offset[:bands] += black - black @ matrix[:bands, :bands]
    if augment.haze and rng.random() < 0.5:
        veil, light = rng.uniform(0, augment.haze), black + rng.uniform(*AIRLIGHT) * span
        matrix[:bands, :bands] *= 1 - veil
        offset[:bands] += veil * (light - offset[:bands])
    return matrix.astype(np.float32), offset.astype(np.float32)


def blur_and_add_noise(
    rng: np.random.Generator, augment: Augment, metadata: ModelMetadata, image: np.ndarray
) -> None:
    """Blur or sharpen the bands of an (H, W, channels) image in place, and add grain to them.

    Pretrained features respond strongly to both, so a network would otherwise learn the camera.
    """
    bands = image[..., : len(metadata.bands)]
    if augment.sharpness and rng.random() < 0.5:
        # A weight of a third for each neighbour is the most blur that three taps can give.
        weight = np.float32(rng.uniform(-0.5, 1) * augment.sharpness / 3)
        for lines in (bands, bands.swapaxes(0, 1)):
            flow = weight * (lines[1:] - lines[:-1])
            lines[:-1] += flow
            lines[1:] -= flow
    if augment.noise and rng.random() < 0.5:
        spans = np.ptp([band.usual_range for band in metadata.bands], axis=1)
        widths = (rng.uniform(0, augment.noise) * 12**0.5 * spans).astype(np.float32)
        grains = rng.random((rng.choice([1, len(spans)]), *bands.shape[:2]), np.float32) - 0.5
        for index, width in enumerate(widths):
            bands[..., index] += width * grains[index % len(grains)]


def value_limits(metadata: ModelMetadata) -> tuple[list[float], list[float]]:
    """Return the range to which jittered channels are clipped; height is not clipped."""
    ranges = [(0.0, 255.0) if band.is_8_bit else (band.low, band.high) for band in metadata.bands]
    ranges += [(-np.inf, np.inf)] * len(metadata.heights)
    return [low for low, _ in ranges], [high for _, high in ranges]
