"""Whether two sets of values are too far apart to be in one unit. A score over 1 says so."""

from typing import NamedTuple

import numpy as np

# The ratios of brightness that light and ground can give: between varied scenes, and where one is
# all water or all snow. Values that stay near one level, such as kelvins, move far less.
VARIED_RATIO, ANY_RATIO, STEADY_RATIO = 12, 40, 5
LONE_RATIO = 100  # of one band, beside the others; infrared over water comes nearest
# Coefficients of variation: of a steady level, a varied scene, and a band that is mostly empty.
STEADY, VARIED, SPARSE = 0.05, 0.2, 0.75
TINY = 1e-30


class Levels(NamedTuple):
    """How large each band's values are."""

    mean: np.ndarray
    top: np.ndarray  # of their magnitudes, but for outliers
    variation: np.ndarray
    is_8_bit: bool

    @classmethod
    def of(
        cls, mean: np.ndarray, std: np.ndarray, low: np.ndarray, high: np.ndarray, is_8_bit: bool
    ) -> "Levels":
        top = np.minimum(np.abs(mean) + 2 * std, np.maximum(-low, high))
        return cls(mean, np.maximum(top, TINY), std / np.maximum(np.abs(mean), TINY), is_8_bit)

    @classmethod
    def of_pixels(cls, pixels: np.ndarray, is_8_bit: bool) -> "Levels":
        planes = np.ascontiguousarray(pixels.T, float)
        # What varies alike in every direction is noise, which makes no scene varied.
        noise = np.linalg.eigvalsh(np.cov(planes, bias=True))[0] if len(planes) > 1 else 0
        std = np.sqrt(np.maximum(planes.var(1) - noise, 0))
        return cls.of(planes.mean(1), std, planes.min(1), planes.max(1), is_8_bit)

    @property
    def is_varied(self) -> bool:
        return bool(self.variation[self.top >= self.top.max() / 2].max() > VARIED)


def other_scale(usual: Levels, own: Levels) -> float:
    """Compare the brightest bands."""
    dark, bright = sorted((usual, own), key=lambda levels: levels.top.max())
    if dark.is_8_bit and bright.is_8_bit:
        limit = 255  # dusk on water may be this far from snow
    elif dark.is_8_bit and bright.top.max() > 255:
        limit = 2
    elif dark is own and own.is_varied and usual.variation.max() < STEADY:
        limit = STEADY_RATIO
    else:
        limit = VARIED_RATIO if usual.is_varied and own.is_varied else ANY_RATIO
    return float(bright.top.max() / dark.top.max() / limit)


def lone_band(usual: Levels, own: Levels) -> np.ndarray:
    """Score each band by how much further it has moved than the others."""
    ratios = own.top / usual.top
    ratios /= np.sort(ratios)[len(ratios) // 2]
    apart = np.maximum(ratios, 1 / ratios) / LONE_RATIO
    return apart * (usual.variation < SPARSE) * (usual.top > TINY) * own.is_varied
