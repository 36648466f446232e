"""Bringing shapes into the coordinates of an image, and giving lines and points a width.

Those coordinates are the ones of the image's transform. For an image that has none, or only
control points, they are its columns and rows.
"""

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid, reprojected, times
from rsseg_tf.support.remote.remote_file import InputPath

_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def onto_image(shapes: np.ndarray, crs: CRS | None, grid: Grid, path: InputPath) -> np.ndarray:
    """Return the shapes of a file in `crs` in the image's coordinates."""

    def place(points: np.ndarray) -> np.ndarray:
        points = reprojected(points, crs, grid.ground_crs)
        return grid.to_pixels(points) if grid.by_control else points

    try:
        return shapely.transform(shapes, place)
    except (*GDAL_ERRORS, ValueError) as error:
        raise InputError(
            f"{path}: its coordinates (in {crs}) cannot be brought onto the image "
            f"({first_line(error)}); check the CRS of both"
        ) from None


def _mirrored(points: np.ndarray) -> np.ndarray:
    return points * (1, -1) + 0.0  # the sum turns -0.0 into 0.0


def upright(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the shapes of a layer on an image without coordinates in its columns and rows.

    Such a layer either counts rows, or lies below the x axis, where QGIS shows the image. The side
    that has most of the shapes within the image's height decides.
    """
    if grid.is_georeferenced:
        return shapes
    _, south, _, north = shapely.bounds(shapes).T
    sides = np.sign(south + north)[(south <= grid.height) & (north >= -grid.height)]
    return shapely.transform(shapes, _mirrored) if sides.sum() < 0 else shapes


def from_pixels(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    return shapely.transform(shapes, lambda xy: np.column_stack(times(grid.transform, tuple(xy.T))))


def into_pixels(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    return shapely.transform(
        shapes, lambda xy: np.column_stack(times(~grid.transform, tuple(xy.T)))
    )


def placed(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return shapes in columns and rows where a GIS shows those pixels.

    That is on the ground, or below the x axis for an image without coordinates.
    """
    if grid.by_control:  # a straight edge in the image may be a curve on the ground
        shapes = shapely.segmentize(shapes, 256)
    return shapely.transform(shapes, _mirrored if grid.is_below_axis else grid.to_ground)


def search_box(grid: Grid, crs: CRS | None, margin: float = 0) -> tuple[float, ...] | None:
    """Return a box in `crs` around the image and `margin` pixels more, if one can be given."""
    if not grid.is_georeferenced:
        return None
    steps = np.linspace(-0.05, 1.05, 9)[:, None] * (grid.width, grid.height)
    steps += np.linspace(-margin, margin, 9)[:, None]
    points = np.stack(np.meshgrid(*steps.T), -1).reshape(-1, 2)
    try:
        points = reprojected(grid.to_ground(points), grid.ground_crs, crs)
    except (*GDAL_ERRORS, ValueError):
        return None
    if crs and crs.is_geographic and np.ptp(points[:, 0]) > 180:  # across the antimeridian
        points = np.vstack([points, (-360, points[0, 1]), (360, points[0, 1])])
    return (*points.min(0).tolist(), *points.max(0).tolist()) if np.isfinite(points).all() else None


def repaired(shapes: np.ndarray) -> np.ndarray:
    """Return valid shapes; of a collection, as KML has them, only its polygons."""
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    for index in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(repaired(parts[shapely.area(parts) > 0]))
    return shapes


def widened(shapes: np.ndarray, width: float, grid: Grid, sides: tuple[float, float]) -> np.ndarray:
    """Return lines as ribbons and points as discs. `sides` are a pixel's, in `width`'s unit."""
    thin = ~np.isin(shapely.get_type_id(shapes), _POLYGONS)
    stretch = np.array(sides[::-1])
    flat = shapely.transform(into_pixels(shapes[thin], grid), lambda xy: xy * stretch)
    parts, owners = shapely.get_parts(flat, return_index=True)
    dimensions = shapely.get_dimensions(parts)
    wide = parts.copy()
    wide[dimensions == 0] = shapely.buffer(parts[dimensions == 0], width / 2, quad_segs=16)
    wide[dimensions == 1] = shapely.buffer(parts[dimensions == 1], width / 2, cap_style="flat")
    # Ribbons end square, which would leave a notch where one line turns into the next.
    lines = np.flatnonzero(shapely.get_type_id(parts) == shapely.GeometryType.LINESTRING)
    ends = np.concatenate([shapely.get_point(parts[lines], end) for end in (0, -1)])
    _, which, counts = np.unique(shapely.to_wkb(ends), return_inverse=True, return_counts=True)
    joints = counts[which] > 1
    wide = np.concatenate([wide, shapely.buffer(ends[joints], width / 2)])
    owners = np.concatenate([owners, np.tile(owners[lines], 2)[joints]])
    pieces: list[list[shapely.Geometry]] = [[] for _ in flat]
    for owner, piece in zip(owners, repaired(wide), strict=True):
        pieces[owner].append(piece)
    joined = np.array([shapely.union_all(own) for own in pieces], object)
    result = shapes.copy()
    result[thin] = from_pixels(shapely.transform(joined, lambda xy: xy / stretch), grid)
    return result
