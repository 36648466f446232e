"""Synthetic images of plain objects, whose outlines are known exactly."""

import numpy as np
import shapely
from rasterio import features


def picture(shapes, side=(400, 400), seed=0):
    """Return (3, H, W) red objects on green ground, both with some grain."""
    inside = features.rasterize(shapes, side, dtype="uint8") > 0
    colours = np.where(
        inside, np.reshape((200, 80, 60), (3, 1, 1)), np.reshape((70, 120, 70), (3, 1, 1))
    )
    return (colours + np.random.default_rng(seed).integers(-6, 7, side)).astype(np.uint8)


def ell(x, y, side):
    return shapely.box(x, y, x + side, y + side) - shapely.box(
        x + side / 2, y, x + side, y + side / 2
    )


def iou(a, b):
    return (a & b).area / (a | b).area
