"""The ground that polygons and pixels cover, by the same rule as `GroundArea`."""

import math

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.raster.grids.grid import EARTH_RADIUS, SQUARED_ECCENTRICITY, Grid
from rsseg_tf.raster.grids.ground_area import TRUE_TO_SCALE, GroundArea
from rsseg_tf.vector.lon_lat import in_degrees
from rsseg_tf.vector.shapes.coordinates import placed


def _equal_area(degrees: np.ndarray) -> np.ndarray:
    """Lambert's cylindrical equal-area projection of the ellipsoid."""
    east, north = np.radians(degrees).T
    sine, e = np.sin(north), math.sqrt(SQUARED_ECCENTRICITY)
    height = (1 - e**2) / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)
    return EARTH_RADIUS * np.column_stack([east, height])


def ellipsoid_areas(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Return the square metres that polygons in `crs` cover on the ellipsoid."""
    return shapely.area(shapely.transform(in_degrees(shapes, crs), _equal_area))


def square_metres(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Return the areas of polygons: as `crs` gives them where it is true to scale."""
    true = ellipsoid_areas(shapes, crs)
    if crs.is_geographic:
        return true
    stated = shapely.area(shapes) * crs.units_factor[1] ** 2
    return np.where(np.isclose(true, stated, TRUE_TO_SCALE, 0), stated, true)


def ground_areas(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the areas of shapes in columns and rows.

    They are in square metres, or without a pixel size in the square of the coordinates' unit.
    """
    if grid.stated_size:
        return shapely.area(shapes) * grid.stated_size**2
    crs, shapes = grid.ground_crs, placed(shapes, grid)
    if GroundArea(grid).varies:
        return ellipsoid_areas(shapes, crs)
    return shapely.area(shapes) * (crs.units_factor[1] ** 2 if crs else 1)


def pixel_area(grid: Grid) -> float:
    """Return the area of the middle pixel, as `ground_areas` does."""
    middle = shapely.box(grid.width / 2, grid.height / 2, grid.width / 2 + 1, grid.height / 2 + 1)
    return float(ground_areas(np.array([middle]), grid)[0])
