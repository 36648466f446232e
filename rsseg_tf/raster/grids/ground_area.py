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

TRUE_TO_SCALE = 0.0025  # as UTM is in its zone; such a system's own round areas are the ones to use
EVEN = 1e-5  # areas that differ by less count as one
NODES, SPACING = 64, 10_000  # areas are interpolated between so many along a side, or metres apart


def geocentric(degrees: np.ndarray) -> np.ndarray:
    """Return (N, 2) longitudes and latitudes as (N, 3) metres from the centre of the Earth."""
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
    if not np.isfinite(degrees).all():  # as GDAL says it once it has raised often enough
        return None
    degrees = np.where(np.abs(degrees) <= (360, 90), degrees, np.nan)
    right, left, below, above = geocentric(degrees).reshape(4, -1, 3)
    return 4 * np.linalg.norm(np.cross(right - left, below - above), axis=1)


def _nodes(grid: Grid, box: Box, most: int) -> np.ndarray | None:
    rows, columns = (
        np.linspace(first + 0.5, last - 0.5, min(most, last - first)) for first, last in box.window
    )
    found = _areas_at(grid, np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2))
    return None if found is None else found.reshape(len(rows), len(columns))


def _stretched(nodes: np.ndarray, length: int) -> np.ndarray:
    """Interpolate along the first axis, from the first node to the last."""
    at = np.linspace(0, len(nodes) - 1, length)
    steps = np.diff(nodes, axis=0, append=nodes[-1:])[before := at.astype(int)]
    steps *= (at - before)[:, None]
    return np.add(steps, nodes[before], out=steps)


class GroundArea:
    """Each pixel's square metres. Without `in_metres` they are not known, and each counts as 1.

    Unless the area `varies`, it is the one that the grid states.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, crs = grid, grid.ground_crs
        self.in_metres, self._even = grid.pixel_size is not None, (grid.stated_size or 1.0) ** 2
        self.varies = False
        if crs is None or grid.stated_size or not self.in_metres:
            return
        if is_stated := not crs.is_geographic and grid.placed:
            self._even = abs(grid.transform.determinant) * crs.units_factor[1] ** 2
        if (true := _nodes(grid, grid.box, 9)) is not None:
            self.varies = not (is_stated and np.allclose(true, self._even, TRUE_TO_SCALE, 0))

    def of(self, box: Box) -> float | np.ndarray:
        """Return the area of each pixel, or one number where they are all alike."""
        most = min(NODES, 3 + int(max(box.shape) * (self._grid.pixel_size or 0) / SPACING))
        if not self.varies or (nodes := _nodes(self._grid, box, most)) is None:
            return self._even
        if np.ptp(nodes) <= EVEN * nodes.mean():
            return float(nodes.mean())
        return _stretched(_stretched(np.nan_to_num(nodes).T, box.shape[1]).T, box.shape[0])
