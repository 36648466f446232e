"""One picture on different scales: 8 bits, 16 bits, or fractions of 1."""

from collections.abc import Sequence

import numpy as np

from rsseg_tf.raster.bands.nodata import HUGE

NAMES = {255: "8 bits", 65535: "16 bits", 1: "0 to 1"}
BEYOND_14_BITS = 1 << 14  # a sensor's own counts, and reflectance times 10,000, stay below this


def white_of(low: float, high: float) -> int | None:
    """Return what white is, if the range of an image's values shows that."""
    if low < 0 or high <= 0:
        return None
    if high <= 1:
        return 1
    if 2 < high <= 255:
        return 255
    return 65535 if BEYOND_14_BITS <= high <= 65535 else None


def white_among(samples: Sequence[np.ndarray]) -> int | None:
    values = np.concatenate(samples)
    if not values.size or np.abs(values).max() > HUGE:
        return None
    white = white_of(values.min(), values.max())
    return None if white == 65535 and np.percentile(values, 99) < BEYOND_14_BITS else white
