"""The exact share of each pixel that a polygon covers."""

import numpy as np
import shapely

from rsseg_tf.raster.grids.boxes import Box


def _crossings(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which edges cross a whole number on one axis, and how far along they do."""
    first = np.floor(np.minimum(starts, ends)) + 1
    counts = np.maximum(np.ceil(np.maximum(starts, ends)) - first, 0).astype(int)
    edges = np.repeat(np.arange(len(starts)), counts)
    lines = first[edges] + np.arange(len(edges)) - (np.cumsum(counts) - counts)[edges]
    return edges, (lines - starts[edges]) / (ends - starts)[edges]


def coverage(shape: shapely.Geometry, box: Box) -> np.ndarray:
    """Return 0 to 1 for each pixel of `box`, which must hold the valid `shape`.

    The outline is cut into pieces that each lie in one pixel. A piece adds its signed height to
    the pixels on its right, and the part of it that lies to its right to its own pixel.
    """
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    corners, owners = shapely.get_coordinates(rings, return_index=True)
    corners -= (box.left, box.top)
    has_height = (owners[1:] == owners[:-1]) & (corners[1:, 1] != corners[:-1, 1])
    starts, ends = corners[:-1][has_height], corners[1:][has_height]
    each = np.arange(len(starts))
    cuts = [(each, np.zeros(len(each))), (each, np.ones(len(each)))]
    cuts += [_crossings(starts[:, axis], ends[:, axis]) for axis in (0, 1)]
    edges, along = map(np.concatenate, zip(*cuts, strict=True))
    order = np.lexsort((along, edges))
    edges, along = edges[order], along[order]
    is_piece = edges[1:] == edges[:-1]
    edges, begin, end = edges[1:][is_piece], along[:-1][is_piece], along[1:][is_piece]
    steps = (ends - starts)[edges]
    x, y = (starts[edges] + steps * ((begin + end) / 2)[:, None]).T
    (height, width), drop = box.shape, steps[:, 1] * (begin - end)
    columns, rows = np.minimum(x.astype(int), width - 1), np.minimum(y.astype(int), height - 1)
    cells, beyond = rows * (width + 1) + columns, drop * (x - columns)
    changes = np.bincount(
        np.concatenate([cells, cells + 1]),
        np.concatenate([drop - beyond, beyond]),
        height * (width + 1),
    ).reshape(height, width + 1)
    return np.cumsum(changes[:, :width], axis=1, dtype=float)
