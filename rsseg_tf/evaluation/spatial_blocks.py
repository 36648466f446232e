"""The blocks of ground that an interval resamples, where there are too few scenes for that."""

import math
from collections.abc import Sequence
from itertools import pairwise

from rsseg_tf.raster.grids.boxes import Box

ENOUGH_SCENES = 10
# A bootstrap needs some dozens of units. More would make them smaller, and errors come in patches,
# so that small neighbouring blocks agree and the interval gets too narrow.
BLOCKS = 32
LEAST_SIDE = 64  # pixels


def block_side(pixels: float) -> int:
    """Return the side of the blocks for scenes that have so many pixels together."""
    return max(LEAST_SIDE, round(math.sqrt(pixels / BLOCKS)))


def spatial_blocks(parts: Sequence[Box], side: int) -> list[Box]:
    """Cut each part into equal blocks of about `side`."""
    blocks = []
    for part in parts:
        rows, columns = (
            [part[axis] + length * index // count for index in range(count + 1)]
            for axis, length in enumerate(part.shape)
            for count in [max(1, round(length / side))]
        )
        blocks += [Box(t, left, b, r) for t, b in pairwise(rows) for left, r in pairwise(columns)]
    return blocks
