"""Images that hold an 8-bit picture on another scale. A range of values never shows that."""

from collections.abc import Sequence

import numpy as np

# What a step of 8 bits becomes in 16 bits, by either usual way, and in fractions of 1.
STEPS = (257, 256, 1 / 255)
SHADES = 8  # that an image must have before it is no chance that all are whole steps


def white_of(low: float, high: float) -> int | None:
    """Return 255 for a model whose training values were those of 8 bits."""
    return 255 if low >= 0 and 2 < high <= 255 else None


def copied_step(samples: Sequence[np.ndarray]) -> float | None:
    """Return the factor by which the values are exact multiples of 8-bit ones, if they are."""
    shades = np.unique(np.concatenate(samples)).astype(np.float64)
    if not len(shades) or shades[0] < 0:
        return None
    for step in STEPS:
        levels = np.rint(shades / step)
        is_exact = np.abs(shades / step - levels).max() < 1e-3
        if is_exact and levels[-1] <= 255 and len(np.unique(levels)) >= SHADES:
            return step
    return None
