"""Telling touching objects apart, by the probability that a pixel is on an instance boundary."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import shapely
from scipy import ndimage
from skimage.segmentation import watershed

from rsseg_tf.raster.classes import IGNORE, NUMBER
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.polygons.outlines import NumberedBlock, Polygons, polygonize

CORE = 0.22  # a pixel with a lower probability of being on a boundary is in an object's core
LEAST_CORE = 0.25  # of the smallest object
MARGIN, MOST_MARGIN = 32, 256  # around a block: in the network's pixels, and at most in the map's


def split(labels: np.ndarray, boundaries: np.ndarray, smallest: Mapping[int, float]) -> np.ndarray:
    """Return numbered labels: each core with its boundary. `boundaries` run from 0 to 255.

    `smallest` has the classes to split, each with the pixels of its smallest object.
    """
    numbered = np.full(labels.shape, IGNORE, np.uint32)
    for index, least in smallest.items():
        if not (own := labels == index).any():
            continue
        cores = ndimage.label(own & (boundaries < 255 * CORE))[0]
        cores *= (np.bincount(cores.ravel()) >= LEAST_CORE * least)[cores]
        # The insides of the cores need no flooding, and are most of the pixels.
        inside = ndimage.binary_erosion(cores > 0)
        grown = watershed(boundaries, cores, mask=own & ~inside)
        numbered[own] = index + NUMBER * np.where(inside, cores, grown)[own]
    return numbered


def find_objects(
    read: Callable[[Box], np.ndarray],
    whole: Box,
    smallest: Mapping[int, float],
    grain: float = 1.0,
    side: int = 1024,
) -> Iterator[Polygons]:
    """Yield objects with their mean confidence. `read` gives classes, confidence and boundaries.

    `grain` is the side of one of the network's pixels, in those of the map.
    """
    margin = min(round(MARGIN * max(grain, 1)), MOST_MARGIN)
    least = np.zeros(256)
    least[list(smallest)] = list(smallest.values())

    def block(box: Box) -> NumberedBlock:
        outer = box.grown(margin).clipped(whole)
        labels, confidence, boundaries = read(outer)
        numbered = np.pad(
            split(labels, boundaries, smallest), ((1, 0), (1, 0)), constant_values=IGNORE
        )
        rows, columns = box.within(outer)
        own = numbered[rows.start : rows.stop + 1, columns.start : columns.stop + 1]
        return NumberedBlock(own[1:, 1:], own[0, 1:], own[1:, 0], confidence[rows, columns])

    for shapes, indices, means in polygonize(block, whole, side, noded=True):
        if (kept := shapely.area(shapes) >= least[indices]).any():
            yield Polygons(shapes[kept], indices[kept], means[kept])
