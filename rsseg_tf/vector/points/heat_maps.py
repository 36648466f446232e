"""From points to a heat map. A pixel's centre is at a half."""

import numpy as np

from rsseg_tf.raster.grids.box_shapes import lie_in
from rsseg_tf.raster.grids.boxes import Box

HOT = 255  # the byte of a heat of 1
REACH = 3  # standard deviations, at which a Gaussian is cut off


def heat_map(xy: np.ndarray, box: Box, sigma: float) -> np.ndarray:
    """Return the bytes of `box`: a Gaussian of the distance to the nearest point."""
    heat, reach = np.zeros(box.shape, np.float32), int(REACH * sigma) + 1
    for x, y in xy[lie_in(xy, box.grown(reach))]:
        row, column = int(np.floor(y)), int(np.floor(x))
        if (part := Box(row, column, row + 1, column + 1).grown(reach).clipped(box)).area:
            down, across = (
                np.exp(-0.5 * ((np.arange(*ends) + 0.5 - centre) / sigma) ** 2)
                for ends, centre in zip(part.window, (y, x), strict=True)
            )
            np.maximum(own := heat[part.within(box)], np.outer(down, across), out=own)
    return (heat * HOT + 0.5).astype(np.uint8)
