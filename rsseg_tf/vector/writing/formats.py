"""The formats that a layer is written in, and converting our GeoPackage to them with GDAL."""

import io
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyogrio
from pyogrio.errors import DataSourceError
from rasterio.crs import CRS

from rsseg_tf.raster.grids.grid import LON_LAT
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import DRAFT, publish, remove
from rsseg_tf.vector.writing.geopackage import quoted

NOWHERE = 'LOCAL_CS["The coordinates of an image",UNIT["unknown",1]]'
MIXED = "Unknown"  # GDAL's geometry type for a layer of both polygons and points
DECIMALS = 9  # of a degree, which is a tenth of a millimetre
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_INDEXES = (".qix", ".sbn", ".sbx", ".qpj")  # that a GIS has made for the file before


class Format(NamedTuple):
    driver: str
    in_degrees: bool = False
    only_points: bool = False
    is_table: bool = False  # whose points are two columns
    options: Mapping[str, str] = {}

    def holds(self, geometry: str) -> bool:
        if geometry == MIXED and self.driver == "ESRI Shapefile":
            return False
        return geometry == "Point" or not self.only_points


FORMATS = {
    ".gpkg": Format("GPKG"),
    ".geojson": Format("GeoJSON"),
    ".shp": Format("ESRI Shapefile", options={"ENCODING": "UTF-8", "RESIZE": "YES"}),
    ".kml": Format("KML", True),
    ".gpx": Format("GPX", True, True, options={"GPX_USE_EXTENSIONS": "YES"}),
    ".csv": Format("CSV", True, True, True, {"WRITE_BOM": "YES"}),  # by which Excel knows UTF-8
    ".xlsx": Format("XLSX", True, True, True),
    ".ods": Format("ODS", True, True, True),
}


def is_lon_lat(crs: CRS | None) -> bool:
    """Whether it is WGS 84 in degrees, under either of its codes."""
    return crs is not None and crs in (LON_LAT, CRS.from_authority("OGC", "CRS84"))


def parts_of(target: Path) -> list[Path]:
    """Return the files that are written beside `target`."""
    is_shapefile = target.suffix.lower() == ".shp"
    return [target.with_suffix(own) for own in _SHAPEFILE_PARTS if is_shapefile]


def _inert(column: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = f"{column} GLOB '[-=+@\t]*'"
    return f"CASE WHEN {is_formula} THEN '''' || {column} ELSE {column} END AS {column}"


def _selection(form: Format, fields: Mapping[str, str], on_earth: bool) -> str:
    columns = [
        _inert(quoted(name)) if form.driver == "CSV" and kind == "object" else quoted(name)
        for name, kind in fields.items()
    ]
    if form.is_table:
        x, y = ("lon", "lat") if on_earth else ("x", "y")
        columns += [f"ST_MinX(geom) AS {x}", f"ST_MinY(geom) AS {y}"]
    else:
        columns.append("geom")
    if form.driver in ("KML", "GPX"):  # viewers and receivers show this field
        columns.insert(0, f"CAST({columns[0]} AS TEXT) AS name")
    if form.driver != "GeoJSON" and (silenced := silenced_stops()):  # it has no metadata
        codes = " ".join(dict.fromkeys(own["code"] for own in silenced))
        columns.append(f"'{codes}' AS silenced")
    return ", ".join(columns)


def _geojson_options(crs: CRS | None) -> dict[str, str]:
    members: dict[str, Any] = {"silenced": silenced} if (silenced := silenced_stops()) else {}
    if crs is None:
        members["crs"] = {"type": "name", "properties": {"name": NOWHERE}}
    options = {"FOREIGN_MEMBERS_COLLECTION": json.dumps(members)} if members else {}
    standard = {"RFC7946": "YES", "COORDINATE_PRECISION": str(DECIMALS)}
    return options | standard if is_lon_lat(crs) else options


def convert(source: Path, target: Path, geometry: str, crs: CRS | None, count: int) -> None:
    """Publish the layer of a GeoPackage that lies in a scratch folder."""
    form, info = FORMATS[target.suffix.lower()], pyogrio.read_info(source)
    draft = source.with_name(DRAFT + target.suffix.lower())
    fields = dict(zip(info["fields"], info["dtypes"], strict=True))
    columns = _selection(form, fields, crs is not None)
    query = f"SELECT {columns} FROM {quoted(info['layer_name'])} ORDER BY fid"
    options = _geojson_options(crs) if form.driver == "GeoJSON" else form.options
    layer = {"layer": "points" if form.is_table else info["layer_name"], "driver": form.driver}
    if not form.is_table:
        layer |= {"geometry_type": geometry, "crs": crs and crs.to_wkt()}
    with warnings.catch_warnings(action="ignore"):  # of names that the format shortens
        if form.only_points and form.driver != "CSV":  # GDAL builds a workbook in memory anyway
            found, _, shapes, values = pyogrio.raw.read(source, sql=query)
            content = io.BytesIO()
            pyogrio.raw.write(content, shapes, values, found["fields"], **layer, **options)
            draft.write_bytes(content.getvalue())
        else:
            with pyogrio.raw.open_arrow(source, sql=query, batch_size=4096) as (_, batches):
                layer |= {} if form.is_table else {"geometry_name": "geom"}
                pyogrio.raw.write_arrow(batches, draft, **layer, **options)
            _verify(draft, count)
    if parts := parts_of(target):
        # Without its .shp a Shapefile does not open, so that goes first and comes last.
        for file in (target, *parts, *map(target.with_suffix, _SHAPEFILE_INDEXES)):
            remove(file)
        for part in (part for part in parts if draft.with_suffix(part.suffix).exists()):
            publish(draft.with_suffix(part.suffix), part)
    publish(draft, target)


def _verify(draft: Path, count: int) -> None:
    """GDAL reports some failed writes only in its log."""
    if draft.suffix == ".kml":  # which it would parse whole
        with draft.open("rb") as file:
            file.seek(max(0, draft.stat().st_size - 16))
            is_whole = b"</kml>" in file.read()
    else:
        is_whole = pyogrio.read_info(draft, 0, force_feature_count=True)["features"] == count
    if not is_whole:
        raise DataSourceError("some shapes are missing")
