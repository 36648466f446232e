"""Polygons in longitude and latitude, also across the antimeridian and around a pole."""

import math
from collections.abc import Callable

import numpy as np
import shapely
from rasterio.crs import CRS
from shapely.affinity import translate

from rsseg_tf.raster.grids.grid import EARTH_RADIUS, LON_LAT, reprojected

WORLD = shapely.box(-180, -90, 180, 90)
AREA_ERROR = 1e-6  # relative, that comes of taking a curved edge for straight pieces
LEAP = 300  # degrees; an edge that is drawn longer is meant to cross the antimeridian


def on_earth(crs: CRS | None) -> bool:
    return bool(crs and (crs.is_geographic or crs.is_projected))


def earth_radius(crs: CRS) -> float:
    """Return it in the unit of the coordinates."""
    return float((1 if crs.is_geographic else EARTH_RADIUS) / crs.units_factor[1])


def valid_polygons(shapes: np.ndarray) -> np.ndarray:
    """Return valid shapes without their points and lines, which overlays leave."""
    shapes, faulty = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[faulty] = shapely.make_valid(shapes[faulty], method="structure", keep_collapsed=False)
    shapes[shapely.get_dimensions(shapes) < 2] = shapely.Polygon()
    for at in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        joined = shapely.union_all(valid_polygons(shapely.get_parts(shapes[at])))
        shapes[at] = shapely.Polygon() if joined.is_empty else joined
    return shapes


def densified(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Add the vertices that keep each shape's area when it is reprojected."""
    west, south, east, north = np.nan_to_num(shapely.bounds(shapes)).T
    size, radius = np.maximum(east - west, north - south), earth_radius(crs)
    return shapely.segmentize(shapes, np.sqrt(AREA_ERROR * radius * (size + 1e-9 * radius)))


def _folded_ring(ring: shapely.LinearRing, is_leap: Callable[..., np.ndarray]) -> shapely.Geometry:
    east, north = shapely.get_coordinates(ring).T
    steps = np.diff(east, prepend=east[0])
    east = east - 360 * np.cumsum(np.sign(steps) * is_leap(np.abs(steps)))
    corners = np.column_stack([east, north])
    if abs(east[-1] - east[0]) > 180:  # it goes round a pole
        pole = math.copysign(90, north.mean())
        corners = np.vstack([corners, (east[-1], pole), (east[0], pole)])
    whole = valid_polygons(np.array([shapely.Polygon(corners)]))[0]
    turns = range(math.floor(east.min() / 360 + 0.5), math.ceil(east.max() / 360 + 0.5))
    parts = np.array([translate(whole, -360 * turn) & WORLD for turn in turns], object)
    return shapely.union_all(valid_polygons(parts))


def _folded(shapes: np.ndarray, is_leap: Callable[..., np.ndarray]) -> np.ndarray:
    """Cut shapes at the antimeridian. `is_leap` tells by an edge's degrees that it crosses it."""
    west, south, east, north = shapely.bounds(shapes).T
    beyond = (west < -180) | (east > 180) | (south < -90) | (north > 90)
    shapes = shapes.copy()
    for at in np.flatnonzero((east - west > 180) | beyond):
        parts = shapely.get_parts(shapely.get_parts(shapes[at]))
        rings = ([_folded_ring(r, is_leap) for r in shapely.get_rings(part)] for part in parts)
        shapes[at] = shapely.union_all([o[0] - shapely.union_all(o[1:]) for o in rings if o])
    return valid_polygons(shapes)


def as_drawn(shapes: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return a file's polygons as valid ones; those in degrees lie from 180 west to 180 east."""
    if crs and crs.is_geographic and math.isclose(earth_radius(crs), math.degrees(1)):
        return _folded(shapes, lambda step: (step > LEAP) & (step < 360 - 1e-6))
    return valid_polygons(shapes)


def in_degrees(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Return valid polygons in longitude and latitude, with the vertices to follow their edges."""
    moved = shapely.transform(densified(shapes, crs), lambda xy: finite(xy, crs, LON_LAT))
    return _folded(moved, lambda step: step > 180)


def finite(points: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Reproject points, and raise a ValueError if any has no place in `target`."""
    if not np.isfinite(moved := reprojected(points, source, target)).all():
        raise ValueError("some lie beyond what it can show")
    return moved
