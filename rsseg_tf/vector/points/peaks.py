"""From a heat map to points. A pixel's centre is at a half."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from rsseg_tf.raster.grids.box_shapes import lie_in
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.points.heat_maps import HOT, REACH


class Peaks(NamedTuple):
    xy: np.ndarray  # (N, 2) columns and rows
    heights: np.ndarray  # from 0 to 1


def local_maxima(heat: np.ndarray, valid: np.ndarray, spread: float, least: float) -> Peaks:
    """Return the maxima over `least` of the bytes `heat`, after a Gaussian blur of `spread`.

    Only the `valid` pixels enter the blur, so a peak is no lower for being beside nodata.
    """
    smooth = np.where(valid, heat / HOT, 0)
    if spread:
        sums, weights = (
            ndimage.gaussian_filter(own, spread, mode="constant", truncate=REACH)
            for own in (smooth, valid.astype(float))
        )
        # Rounded, so that a flat top is flat to the last bit.
        smooth = np.divide(sums, weights, np.zeros_like(sums), where=valid).round(9)
    is_top = (smooth == ndimage.maximum_filter(smooth, 3, mode="constant")) & (smooth > least)
    tops, count = ndimage.label(is_top, np.ones((3, 3)))
    rows, columns = np.nonzero(is_top)
    padded = np.pad(np.where(valid, smooth, np.nan), 1, constant_values=np.nan)
    heights, owners, xy = smooth[rows, columns], tops[rows, columns] - 1, []
    for places, (down, across) in ((columns, (0, 1)), (rows, (1, 0))):
        before = heights - padded[rows + 1 - down, columns + 1 - across]
        after = heights - padded[rows + 1 + down, columns + 1 + across]
        # The vertex of the parabola through three pixels.
        shift = np.divide(before - after, before + after, 0 * heights, where=before + after > 0)
        xy.append(np.bincount(owners, places + (1 + shift) / 2, count) / np.bincount(owners))
    return Peaks(np.column_stack(xy), heights[np.unique(owners, return_index=True)[1]])


def spaced(peaks: Peaks, spacing: float) -> Peaks:
    """Drop each peak that has a higher one within `spacing`, or an equal one before it.

    The higher one need not be kept itself, so no choice depends on anything further away.
    """
    first, second = KDTree(peaks.xy).query_pairs(spacing, output_type="ndarray").T
    kept = np.ones(len(peaks.xy), bool)
    kept[np.where(peaks.heights[second] > peaks.heights[first], first, second)] = False
    return Peaks(peaks.xy[kept], peaks.heights[kept])


def points_of(heat: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the points that a `heat_map` was made of, for a sigma of 1.5 px or more."""
    return local_maxima(heat, valid, 0, 0.85).xy


def find_points(
    read: Callable[[Box], tuple[np.ndarray, np.ndarray]],
    whole: Box,
    spread: float,
    spacing: float,
    least: float,
    side: int = 1024,
) -> Iterator[Peaks]:
    """Yield the peaks of each block. `read` gives a box's heat and its valid pixels."""
    margin = int(REACH * spread + 2 * spacing) + 8
    for box in whole.blocks(side):
        heat, valid = read(outer := box.grown(margin).clipped(whole))
        if heat.max() > least * HOT:
            xy, heights = spaced(local_maxima(heat, valid, spread, least), spacing)
            xy = (xy + np.array([outer.left, outer.top])).round(6)
            own = lie_in(xy, box)
            yield Peaks(xy[own], heights[own])
