"""Whether labels say that flat black or white pixels are ground, such as snow, and not nodata."""

from collections.abc import Callable

import numpy as np

from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.image import ImageReader

SIDE, ACROSS = 128, 4  # of the squares that are looked at
MOSTLY = 0.95
NEARER = 8  # times that the class is elsewhere to the flat colour, than other classes are


def flat_class(image: ImageReader, labels: Callable[[Box], np.ndarray], frame: Box) -> int | None:
    """Return the class that was drawn on the inferred nodata, if it is a class of such ground.

    Labels often go on under nodata, but then their classes look otherwise elsewhere. The first
    class alone proves nothing, as label rasters have 0 wherever nothing was drawn.
    """
    boxes = [frame] if frame.area <= (SIDE * ACROSS) ** 2 else frame.squares(SIDE, ACROSS)
    if not image.may_infer_nodata or not any(image.read_inferred(box)[2].any() for box in boxes):
        return None
    parts = [(*image.read_inferred(box), labels(box)) for box in boxes]
    shades = np.concatenate([data[:, valid].mean(0) for data, valid, _, _ in parts])
    flat = np.concatenate([inferred[valid] for _, valid, inferred, _ in parts])
    classes = np.concatenate([own[valid] for _, valid, _, own in parts])
    counts = np.bincount(classes[flat])
    if (index := int(counts.argmax())) == IGNORE or counts[index] < MOSTLY * counts.sum():
        return None
    off = np.abs(shades - np.median(shades[flat]))
    elsewhere, others = off[~flat & (classes == index)], off[~flat & (classes != index)]
    if len(elsewhere) < (1 - MOSTLY) * counts[index]:
        return index or None
    return index if len(others) and np.median(elsewhere) < np.median(others) / NEARER else None
