"""Boxes of pixels, and shapes or points in columns and rows."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsseg_tf.raster.grids.boxes import Box


def pixels_around(shapes: shapely.Geometry | Sequence[shapely.Geometry] | np.ndarray) -> Box:
    """Return the pixels that hold shapes, not all of which are empty."""
    left, top, right, bottom = shapely.total_bounds(shapes)
    return Box(int(np.floor(top)), int(np.floor(left)), int(np.ceil(bottom)), int(np.ceil(right)))


def outline_of(box: Box) -> shapely.Polygon:
    return shapely.box(box.left, box.top, box.right, box.bottom)


def lie_in(xy: np.ndarray, box: Box) -> np.ndarray:
    """Return which of (N, 2) points are on the pixels of a box."""
    return np.asarray(((xy >= (box.left, box.top)) & (xy < (box.right, box.bottom))).all(1))
