"""Choosing the CRS of a vector file, and bringing shapes into it."""

from pathlib import Path
from typing import TypeAlias

import numpy as np
import rasterio
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT
from rsseg_tf.support.console import note
from rsseg_tf.vector.lon_lat import as_drawn, finite, on_earth
from rsseg_tf.vector.writing.formats import DECIMALS, FORMATS, is_lon_lat

OutputCrs: TypeAlias = str | int | CRS | None  # as a user gives it
NATIVE = "native"  # asks for the input's CRS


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
    try:  # rounded as text has them, which must be valid too
        shapes = shapely.transform(shapes, lambda xy: finite(xy, source, crs).round(DECIMALS))
    except (*GDAL_ERRORS, ValueError) as error:
        raise InputError(
            f"{target}: the shapes cannot be reprojected to {crs} ({first_line(error)}); "
            "give another --crs"
        ) from None
    is_point = shapely.get_dimensions(shapes) == 0
    shapes[~is_point] = as_drawn(shapes[~is_point], crs)
    if is_lon_lat(crs):
        shapes[is_point] = shapely.transform(shapes[is_point], _within_180)
    return shapes


def _within_180(degrees: np.ndarray) -> np.ndarray:
    return degrees - np.round(degrees / 360) * (360, 0)
