"""Band statistics, samples of pixels and class counts, gathered block by block."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

SAMPLED_PIXELS = 256  # that stand for a scene, or for all that a model has learnt from


@dataclass
class BandStatistics:
    """Count, mean, sum of squared deviations and range of one band's valid values."""

    count: int = 0
    mean: float = 0.0
    deviations: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: np.ndarray) -> "BandStatistics":
        if values.dtype.kind == "f":
            values = values[~np.isnan(values)]
        if values.size == 0:
            return cls()
        mean, variance = values.mean(dtype=np.float64), values.var(dtype=np.float64)
        low, high = float(values.min()), float(values.max())
        return cls(values.size, float(mean), float(variance * values.size), low, high)

    def __add__(self, other: "BandStatistics") -> "BandStatistics":
        count = self.count + other.count
        if count == 0:
            return self
        gap = other.mean - self.mean
        return BandStatistics(
            count,
            self.mean + gap * other.count / count,
            self.deviations + other.deviations + gap**2 * self.count * other.count / count,
            min(self.low, other.low),
            max(self.high, other.high),
        )

    @property
    def std(self) -> float:
        """The standard deviation, or 1 for a constant band, which must still divide."""
        if self.low >= self.high:
            return 1.0
        return float(np.sqrt(self.deviations / self.count))


def combine(parts: Iterable[list[BandStatistics]]) -> list[BandStatistics]:
    """Merge the statistics of several blocks or scenes, band by band."""
    return [sum(band, BandStatistics()) for band in zip(*parts, strict=True)]


def drawn(pixels: np.ndarray, count: int = SAMPLED_PIXELS) -> np.ndarray:
    """Return `count` rows of (N, channels), or all: one from each of as many equal stretches."""
    if len(pixels) <= count:
        return pixels
    steps = np.arange(count)
    # By the golden ratio, so that no column of an image is favoured.
    return pixels[((steps + steps * 0.6180339887 % 1) * (len(pixels) / count)).astype(int)]


def cell_counts(labels: np.ndarray, classes: int, cell: int) -> np.ndarray:
    """Count each class in each `cell` x `cell` square: (rows, columns, classes)."""
    rows, columns = (-(-side // cell) for side in labels.shape)
    owner = np.arange(labels.shape[1]) // cell * 256
    counts = [
        np.bincount((labels[row * cell :][:cell] + owner).ravel(), minlength=columns * 256)
        for row in range(rows)
    ]
    return np.stack(counts).reshape(rows, columns, 256)[..., :classes]
