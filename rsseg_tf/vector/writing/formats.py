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

from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import DRAFT, publish, remove
from rsseg_tf.vector.writing.geopackage import quoted

NOWHERE = 'LOCAL_CS["The coordinates of an image",UNIT["unknown",1]]'
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_INDEXES = (".qix", ".sbn", ".sbx", ".qpj")  # that a GIS has made for the file before


class Format(NamedTuple):
    driver: str
    in_degrees: bool = False
    only_points: bool = False
    is_table: bool = False  # whose points are two columns
    options: Mapping[str, str] = {}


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


def parts_of(target: Path) -> list[Path]:
    """Return the files that are written beside `target`."""
    is_shapefile = target.suffix.lower() == ".shp"
    return [target.with_suffix(own) for own in _SHAPEFILE_PARTS if is_shapefile]


def _selection(form: Format, fields: list[str], on_earth: bool) -> str:
    columns = list(map(quoted, fields))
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


def _foreign_members(on_earth: bool) -> dict[str, str]:
    members: dict[str, Any] = {"silenced": silenced} if (silenced := silenced_stops()) else {}
    if not on_earth:
        members["crs"] = {"type": "name", "properties": {"name": NOWHERE}}
    return {"FOREIGN_MEMBERS_COLLECTION": json.dumps(members)} if members else {}


def convert(source: Path, target: Path, crs: CRS | None, count: int) -> None:
    """Publish the layer of a GeoPackage that lies in a scratch folder."""
    form, info = FORMATS[target.suffix.lower()], pyogrio.read_info(source)
    draft = source.with_name(DRAFT + target.suffix.lower())
    columns = _selection(form, list(info["fields"]), crs is not None)
    query = f"SELECT {columns} FROM {quoted(info['layer_name'])} ORDER BY fid"
    options = _foreign_members(crs is not None) if form.driver == "GeoJSON" else form.options
    layer = {"layer": "points" if form.is_table else info["layer_name"], "driver": form.driver}
    if not form.is_table:
        layer |= {"geometry_type": info["geometry_type"], "crs": crs and crs.to_wkt()}
    with warnings.catch_warnings(action="ignore"):  # of names that the format shortens
        if form.only_points:  # they are few, and GDAL builds a workbook in memory anyway
            found, _, shapes, values = pyogrio.raw.read(source, sql=query)
            content = io.BytesIO()
            pyogrio.raw.write(content, shapes, values, found["fields"], **layer, **options)
            draft.write_bytes(content.getvalue())
        else:
            with pyogrio.raw.open_arrow(source, sql=query, batch_size=4096) as (_, batches):
                pyogrio.raw.write_arrow(batches, draft, geometry_name="geom", **layer, **options)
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
