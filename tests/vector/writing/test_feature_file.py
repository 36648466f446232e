import csv
import json
import sqlite3
from contextlib import ExitStack, closing
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import transform

from rsseg_tf import InputError
from rsseg_tf.raster.classes import ClassTable, LabelClass
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.polygons.feature_file import FeatureFile, geometry_of
from rsseg_tf.vector.writing.geopackage import own_layer
from rsseg_tf.vector.writing.layer_file import check_layer_file

TABLE = ClassTable(
    classes=(LabelClass(name="roof", objects=True), LabelClass(name="=palm", points=True))
)
GRID = Grid(40, 40, Affine(0.01, 0, 500_000, 0, -0.01, 5_800_000), CRS.from_epsg(32633))
ROOF, PALM = shapely.box(0, 0, 20, 10) - shapely.box(2, 2, 4, 4), shapely.Point(30.5, 20.5)
PALM_AT = (500_000.305, 5_799_999.795)


def written(target, indices, crs=None, grid=GRID, shapes=(ROOF, PALM)):
    check_layer_file(target, [], True, geometry_of(TABLE, indices), crs)
    with ExitStack() as stack:
        file = FeatureFile(
            stack, target, TABLE, indices, {"confidence": float, "scene": object}, crs
        )
        file.use(grid, "a.tif")
        more = [np.full(len(indices), 0.75), np.full(len(indices), "a", object)]
        file.write(np.array(shapes)[indices], np.array(indices), more)
        file.publish()
    return target


def read(path, layer=0):
    meta, _, wkb, columns = pyogrio.raw.read(path, layer=layer)
    return meta["crs"], shapely.from_wkb(wkb), dict(zip(meta["fields"], columns, strict=True))


def in_utm(crs, shape):
    return shapely.transform(shape, lambda xy: np.column_stack(transform(crs, GRID.crs, *xy.T)))


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".shp", ".kml", ".gpx"])
def test_points_keep_their_place_and_have_no_area(suffix, tmp_path):
    crs, (point,), fields = read(written(tmp_path / f"o{suffix}", [1]))
    assert in_utm(crs, point).coords[0][:2] == pytest.approx(PALM_AT, abs=2e-4)
    assert "area" not in fields and ["=palm"] in map(list, fields.values())


def test_a_class_name_is_no_formula_in_a_table(tmp_path):
    (row,) = csv.DictReader(written(tmp_path / "o.csv", [1]).read_text("utf-8-sig").splitlines())
    assert list(row) == ["class", "class_index", "confidence", "scene", "lon", "lat"]
    point = in_utm("EPSG:4326", shapely.Point(float(row["lon"]), float(row["lat"])))
    assert row["class"] == "'=palm" and point.coords[0] == pytest.approx(PALM_AT, abs=2e-4)


def styles(path):
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT f_table_name, styleQML FROM layer_styles").fetchall()
    return sorted((n, ElementTree.fromstring(qml).find(".//symbol").get("type")) for n, qml in rows)


def test_a_geopackage_holds_both_kinds_as_layers_and_keeps_none_of_an_earlier_result(tmp_path):
    out = tmp_path / "o.gpkg"
    for _ in range(2):
        assert styles(written(out, [0, 1])) == [("o", "fill"), ("o_points", "marker")]
    assert (own_layer(out), own_layer(out, points=True)) == ("o", "o_points")
    assert read(out, "o")[2]["area"] == pytest.approx([0.0196], rel=1e-3)
    assert list(read(out, "o_points")[2]) == ["class", "class_index", "confidence", "scene"]
    assert styles(written(out, [1])) == [("o", "marker")]
    assert sorted(pyogrio.list_layers(out)[:, 0]) == ["layer_styles", "o"]
    assert styles(written(out, [0, 1])) == [("o", "fill"), ("o_points", "marker")]


@pytest.mark.parametrize("suffix", [".geojson", ".kml"])
def test_text_formats_mix_both_kinds(suffix, tmp_path):
    _, shapes, fields = read(written(tmp_path / f"o{suffix}", [0, 1]))
    assert [shape.geom_type for shape in shapes] == ["Polygon", "Point"]
    assert list(fields["class"]) == ["roof", "=palm"]


def test_geojson_follows_rfc_7946(tmp_path):
    found = json.loads(written(tmp_path / "o.geojson", [0]).read_text())
    roof = shapely.geometry.shape(found["features"][0]["geometry"])
    assert "crs" not in found and roof.exterior.is_ccw and not roof.interiors[0].is_ccw
    expected = (500_000, 5_799_999.9, 500_000.2, 5_800_000)
    assert in_utm("EPSG:4326", roof).bounds == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("o.gpkg", "EPSG:3035", "EPSG:3035"),
        ("o.gpkg", "OGC:CRS84", "EPSG:4326"),
        ("o.shp", 3857, "EPSG:3857"),
        ("o.geojson", "25832", "EPSG:25832"),
        ("o.geojson", "native", "EPSG:32633"),
        ("o.kml", CRS.from_epsg(4326), "EPSG:4326"),
    ],
)
def test_a_stated_crs_changes_neither_place_nor_area(name, given, expected, tmp_path):
    crs, (roof,), fields = read(written(tmp_path / name, [0], given))
    assert crs == expected and float(fields["area"][0]) == pytest.approx(0.0196, rel=1e-3)
    assert in_utm(crs, roof).bounds[:2] == pytest.approx((500_000, 5_799_999.9), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "indices", "crs", "grid", "message"),
    [
        ("o.shp", [0, 1], None, GRID, "cannot hold both polygons and points"),
        ("o.gpkg", [0], "EPSG:1", GRID, "unknown CRS 'EPSG:1'"),
        ("o.gpkg", [0], "utm", GRID, "unknown CRS 'utm'"),
        ("o.gpkg", [0], "EPSG:4978", GRID, "neither a projected nor a geographic"),
        ("o.kml", [0], "EPSG:3035", GRID, "always in longitude and latitude"),
        ("o.geojson", [0], "+proj=laea +lat_0=50 +lon_0=9", GRID, "cannot name a CRS"),
        ("o.gpkg", [0], "+proj=ortho +lat_0=-52 +lon_0=-165", GRID, "cannot be reprojected to"),
        ("o.gpkg", [0], "EPSG:4326", Grid(40, 40), r"a\.tif: has no place on the Earth"),
    ],
)
def test_what_a_file_cannot_hold_is_refused(name, indices, crs, grid, message, tmp_path):
    with pytest.raises(InputError, match=message):
        written(tmp_path / name, indices, crs, grid)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "grid",
    [
        Grid(40, 40, Affine(1, 0, -10, 0, -1, 0), CRS.from_proj4("+proj=tmerc +lon_0=180")),
        Grid(40, 40, Affine(1e-5, 0, 179.9999, 0, -1e-5, 0), CRS.from_epsg(4326)),
    ],
)
def test_an_object_across_the_antimeridian_is_one_feature_of_two_parts(grid, tmp_path):
    _, (roof, palm), _ = read(written(tmp_path / "o.geojson", [0, 1], grid=grid))
    assert roof.is_valid and -180 < palm.x < -179.999
    sides = sorted(part.bounds[::2] for part in roof.geoms)
    assert np.ravel(sides) == pytest.approx([-180, -179.9999, 179.9999, 180], abs=2e-5)


def test_a_polygon_around_a_pole_covers_it(tmp_path):
    grid = Grid(40, 40, Affine(100, 0, -1000, 0, -100, 700), CRS.from_epsg(3031))
    _, (cap,), _ = read(written(tmp_path / "o.geojson", [0], grid=grid))
    assert cap.is_valid and cap.bounds[:3] == (-180, -90, 180) and cap.bounds[3] < -89.98
