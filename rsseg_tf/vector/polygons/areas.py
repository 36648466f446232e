"""The ground that polygons and pixels cover."""

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.vector.shapes.coordinates import placed

EQUAL_AREA = CRS.from_epsg(6933)


def ground_areas(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the areas of shapes in columns and rows.

    They are in square metres, or without a pixel size in the square of the coordinates' unit.
    """
    if grid.stated_size:
        return shapely.area(shapes) * grid.stated_size**2
    crs, shapes = grid.ground_crs, placed(shapes, grid)
    # Web Mercator's metres are true only at the equator.
    if crs and (crs.is_geographic or crs.to_dict().get("proj") == "merc"):
        return shapely.area(shapely.transform(shapes, lambda xy: reprojected(xy, crs, EQUAL_AREA)))
    return shapely.area(shapes) * (crs.units_factor[1] ** 2 if crs else 1)


def pixel_area(grid: Grid) -> float:
    """Return the area of the middle pixel, as `ground_areas` does."""
    middle = shapely.box(grid.width / 2, grid.height / 2, grid.width / 2 + 1, grid.height / 2 + 1)
    return float(ground_areas(np.array([middle]), grid)[0])
