"""The ground that polygons and pixels cover."""

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.vector.shapes.coordinates import placed

EQUAL_AREA = CRS.from_epsg(6933)


def ground_areas(shapes: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return square metres, or without a CRS the square of the coordinates' unit."""
    # Web Mercator's metres are true only at the equator.
    if crs and (crs.is_geographic or crs.to_dict().get("proj") == "merc"):
        return shapely.area(shapely.transform(shapes, lambda xy: reprojected(xy, crs, EQUAL_AREA)))
    return shapely.area(shapes) * (
        crs.linear_units_factor[1] ** 2 if crs and crs.is_projected else 1
    )


def pixel_area(grid: Grid) -> float:
    """Return the area of the middle pixel, as `ground_areas` does."""
    middle = shapely.box(grid.width / 2, grid.height / 2, grid.width / 2 + 1, grid.height / 2 + 1)
    return float(ground_areas(placed(np.array([middle]), grid), grid.ground_crs)[0])
