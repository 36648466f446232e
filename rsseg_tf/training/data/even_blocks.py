"""Cutting scenes into equal blocks, and taking an even sample of those."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import TypeVar

import numpy as np

from rsseg_tf.raster.grids.boxes import Box

Item = TypeVar("Item")


def spread(items: Sequence[Item], count: int) -> list[Item]:
    """Return one item from each of `count` equal stretches, so that no column is favoured."""
    ends = np.linspace(0, len(items), min(count, len(items)) + 1).astype(int)
    return [items[index] for index in np.random.default_rng(0).integers(ends[:-1], ends[1:])]


def even_blocks(whole: Box, side: float) -> list[Box]:
    """Cut a box into equal blocks of about `side`."""
    rows, columns = (
        np.linspace(first, last, max(1, round((last - first) / side)) + 1).astype(int).tolist()
        for first, last in whole.window
    )
    return [Box(t, left, b, r) for (t, b), (left, r) in product(pairwise(rows), pairwise(columns))]
