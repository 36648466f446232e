"""Choosing the CRS of a vector file, and bringing shapes into it."""

from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.crs import CRS
from shapely.affinity import translate

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, reprojected, unwrapped
from rsseg_tf.support.console import note
from rsseg_tf.vector.shapes.coordinates import repaired
from rsseg_tf.vector.writing.formats import DECIMALS, FORMATS, is_lon_lat

OutputCrs = str | int | CRS | None  # as a user gives it
NATIVE = "native"  # asks for the input's CRS


def on_earth(crs: CRS | None) -> bool:
    return bool(crs and (crs.is_geographic or crs.is_projected))


def stated_crs(target: Path, given: OutputCrs) -> CRS | None:
    """Return the CRS that a user names for `target`, as that file can hold it."""
    if given is None:
        return None
    form = FORMATS[target.suffix.lower()]
    given = f"EPSG:{given}" if str(given).isdecimal() else given
    try:
        with rasterio.Env():  # or GDAL prints the error too
            crs = None if _is_native(given) else CRS.from_user_input(given)
    except (*GDAL_ERRORS, ValueError):
        raise InputError(
            f"--crs: unknown CRS '{given}'; give a code such as EPSG:25832, WKT, or {NATIVE}"
        ) from None
    if is_lon_lat(crs):
        return LON_LAT
    if form.in_degrees:
        raise InputError(
            f"{target}: {form.driver} is always in longitude and latitude; "
            "leave out --crs, or write a .gpkg"
        )
    if crs is not None and not on_earth(crs):
        raise InputError(f"--crs: '{given}' is neither a projected nor a geographic CRS")
    return crs and _named(target, crs)


def _is_native(given: OutputCrs) -> bool:
    return isinstance(given, str) and given.lower() == NATIVE


def _named(target: Path, crs: CRS) -> CRS:
    """GeoJSON names a CRS only by a code, and without one it means longitude and latitude."""
    if FORMATS[target.suffix.lower()].driver != "GeoJSON":
        return crs
    if code := crs.to_authority(confidence_threshold=90):
        return CRS.from_authority(*code)
    raise InputError(
        f"{target}: GeoJSON cannot name a CRS that has no code, such as EPSG's; "
        "leave out --crs, or write a .gpkg"
    )


def stored_crs(target: Path, given: OutputCrs, own: CRS | None, name: object) -> CRS | None:
    """Return the CRS in which `target` holds the shapes of the input `name`, which has `own`."""
    form, stated = FORMATS[target.suffix.lower()], stated_crs(target, given)
    if own and on_earth(own):
        if given is None and (form.in_degrees or form.driver == "GeoJSON"):
            return LON_LAT
        return stated or _named(target, own)
    if form.in_degrees and not form.is_table:
        raise InputError(
            f"{target}: {form.driver} needs a place on the Earth, and {name} has none; "
            "write a .gpkg"
        )
    if stated:
        raise InputError(
            f"{name}: has no place on the Earth, so it cannot be reprojected; leave out --crs"
        )
    if form.driver == "GeoJSON":
        note(f"{target}: has no place on the Earth, which web maps will not know")
    return own


def converted(shapes: np.ndarray, source: CRS, crs: CRS, target: Path) -> np.ndarray:
    """Return valid shapes in `crs`. In degrees, one across the antimeridian gets two parts."""

    def move(points: np.ndarray) -> np.ndarray:
        if not np.isfinite(points := reprojected(points, source, crs)).all():
            raise ValueError("they lie outside its area of use")
        return points.round(DECIMALS)  # as text has them, which must be valid too

    try:
        shapes = shapely.transform(shapes, move)
    except (*GDAL_ERRORS, ValueError) as error:
        raise InputError(
            f"{target}: the shapes cannot be reprojected to {crs} ({first_line(error)}); "
            "give another --crs"
        ) from None
    if crs.is_geographic and crs.units_factor[0].lower().startswith("degree"):
        west, _, east, _ = shapely.bounds(shapes).T
        for index in np.flatnonzero((east - west > 180) | (west < -180) | (east > 180)):
            shapes[index] = _cut_at_180(shapes[index])
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = repaired(shapes[broken])
    return shapes


def _cut_at_180(shape: shapely.Geometry) -> shapely.Geometry:
    if isinstance(shape, shapely.Point):
        return shapely.Point((shape.x + 180) % 360 - 180, shape.y)
    (whole,) = repaired(np.array([shapely.transform(shape, unwrapped)]))
    sides = [translate(whole, turn) & shapely.box(-180, -90, 180, 90) for turn in (0, -360, 360)]
    return shapely.union_all([part for part in shapely.get_parts(sides) if part.area > 0])
