"""Small pictures of scenes and maps of any size."""

from collections.abc import Callable

import numpy as np

from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box

SIDE = 800
RIGHT, WRONG, BLANK = (70, 170, 90), (200, 30, 30), (40, 40, 40)


def decimated(read: Callable[[Box], np.ndarray], whole: Box, side: int = SIDE) -> np.ndarray:
    """Return every n-th pixel of (..., H, W), read block by block, at most `side` a side."""
    step = -(-max(whole.shape) // side)
    result = None
    for box in whole.strips():
        top, left = box.top - whole.top, box.left - whole.left
        part = read(box)[..., -top % step :: step, -left % step :: step]
        if result is None:
            shape = [-(-length // step) for length in whole.shape]
            result = np.zeros((*part.shape[:-2], *shape), part.dtype)
        top, left = -(-top // step), -(-left // step)
        result[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
    assert result is not None
    return result


def stretch(bands: np.ndarray) -> np.ndarray:
    """Return (3, H, W) values as an RGB picture, between their 1st and 99th percentiles."""
    known = bands[~np.isnan(bands)]
    low, high = np.percentile(known, (1, 99)) if known.size else (0, 1)
    scaled = np.nan_to_num((bands - low) / max(high - low, 1e-12))
    return np.moveaxis(np.clip(scaled * 255, 0, 255).astype(np.uint8), 0, -1)


def colourise(labels: np.ndarray, table: ClassTable) -> np.ndarray:
    """Return (H, W) class indices as an RGB picture in the table's colours."""
    colours = np.full((256, 3), BLANK, np.uint8)
    colours[: len(table)] = table.palette
    return colours[labels]


def errors_view(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Green where the map is right, red where it is wrong or empty, dark where truth is ignored."""
    scored = truth != IGNORE
    return np.array([BLANK, WRONG, RIGHT], np.uint8)[scored * (1 + (truth == predicted))]
