"""The area of pixels on the ellipsoid, which in most systems changes from place to place."""

import numpy as np

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import (
    EARTH_RADIUS,
    GDAL_ERRORS,
    LON_LAT,
    SQUARED_ECCENTRICITY,
    Grid,
    reprojected,
)
from rsseg_tf.raster.grids.resampler import Resampler

TRUE_TO_SCALE = 0.0025  # as UTM is in its zone; such a system's own round areas are the ones to use
EVEN = 1e-4  # areas that differ by less count as one
NODES = 64  # along a side of a box, between which areas are interpolated


def _in_space(degrees: np.ndarray) -> np.ndarray:
    east, north = np.radians(degrees).T
    across = EARTH_RADIUS / np.sqrt(1 - SQUARED_ECCENTRICITY * np.sin(north) ** 2)
    level, up = across * np.cos(north), across * (1 - SQUARED_ECCENTRICITY) * np.sin(north)
    return np.column_stack([level * np.cos(east), level * np.sin(east), up])


def _areas_at(grid: Grid, points: np.ndarray) -> np.ndarray | None:
    """Return the square metres of a pixel at (N, 2) columns and rows; NaN if off the Earth."""
    steps = np.array([(0.25, 0), (-0.25, 0), (0, 0.25), (0, -0.25)])
    try:
        around = grid.to_ground((points + steps[:, None]).reshape(-1, 2))
        degrees = reprojected(around, grid.ground_crs, LON_LAT)
    except GDAL_ERRORS:  # a local system, which has no place on the Earth
        return None
    degrees = np.where(np.abs(degrees) <= (360, 90), degrees, np.nan)
    right, left, below, above = _in_space(degrees).reshape(4, -1, 3)
    return 4 * np.linalg.norm(np.cross(right - left, below - above), axis=1)


def _nodes(grid: Grid, box: Box, most: int) -> np.ndarray | None:
    rows, columns = (
        first + (np.arange(count := min(most, last - first)) + 0.5) * (last - first) / count
        for first, last in box.window
    )
    found = _areas_at(grid, np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2))
    return None if found is None else found.reshape(len(rows), len(columns))


class GroundArea:
    """Each pixel's square metres. Without `in_metres` they are not known, and each counts as 1."""

    def __init__(self, grid: Grid) -> None:
        self._grid, crs = grid, grid.ground_crs
        self.in_metres, self._even = grid.pixel_size is not None, (grid.stated_size or 1.0) ** 2
        self._varies = False
        if crs is None or grid.stated_size or not self.in_metres:
            return
        if not crs.is_geographic and grid.placed:
            self._even = abs(grid.transform.determinant) * crs.units_factor[1] ** 2
        true = _nodes(grid, grid.box, 9)
        self._varies = true is not None and not np.allclose(true, self._even, TRUE_TO_SCALE, 0)

    def of(self, box: Box) -> float | np.ndarray:
        """Return the area of each pixel, or one number where they are all alike."""
        if not self._varies or (nodes := _nodes(self._grid, box, NODES)) is None:
            return self._even
        if np.ptp(nodes) <= EVEN * nodes.mean():
            return float(nodes.mean())
        whole = Box(0, 0, *box.shape)
        return np.nan_to_num(Resampler(nodes.shape, box.shape)(nodes[None], whole)[0])
