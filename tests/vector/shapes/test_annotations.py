import subprocess
import sys

import numpy as np
import pytest
import shapely
from rasterio.warp import transform

from rsseg_tf import InputError, init, load_dataset
from rsseg_tf.raster.class_names import is_typo_of
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.shapes.annotations import read_annotations
from tests.labelling import GRID, as_trained, polygons
from tests.support import noise, write

PIXELS = [(10.5, 8.5), (40.5, 30.5)]
EAST, NORTH = GRID.to_ground(np.array(PIXELS)).T
LON, LAT = transform("EPSG:32633", "EPSG:4326", EAST, NORTH)
NAMES = ["roof", "pré"]


def rows(form, xs, ys):
    return "".join(form.format(x=x, y=y, n=n) for x, y, n in zip(xs, ys, NAMES, strict=True))


def commas(values):
    return [str(value).replace(".", ",") for value in values]


TABLES = {
    "plain": ("lon,lat,class\n" + rows("{x},{y},{n}\n", LON, LAT)).encode(),
    "latitude first": ("Latitude, Longitude, Kind\r" + rows("{y}, {x}, {n}\r", LON, LAT)).encode(),
    "German Excel": (
        "sep=;\r\nSurvey, May;;\r\n\r\nEasting (m);Northing (m);Class\r\n"
        + rows("{x};{y};{n}\r\n", commas(EAST), commas(NORTH))
        + ";;\r\n"
    ).encode("cp1252"),
    "quoted commas": (
        "X,Y,id,cover\n" + rows('"{x}","{y}",7,{n}\n', commas(LON), commas(LAT))
    ).encode("utf-8-sig"),
    "thousands": (
        "x\ty\tclass\n" + rows("{x:,}\t{y:,}\t{n}\n", EAST.tolist(), NORTH.tolist())
    ).encode("utf-16"),
    "WKT": ("WKT,class\n" + rows("POINT ({x} {y}),{n}\n", EAST, NORTH)).encode(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_the_same_points_however_it_is_saved(kind, tmp_path):
    (file := tmp_path / "points.csv").write_bytes(TABLES[kind])
    annotations = read_annotations(file, GRID, tmp_path)
    assert annotations.names == NAMES
    assert shapely.get_coordinates(annotations.shapes) == pytest.approx(np.array(PIXELS), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no row names the columns"),
        ("15.0,52.3,roof\n", "no row names the columns"),
        ("lon,lat,class\n", "has no point, line or polygon"),
        ("lon,lat,class\n15,52,a\n15 east,52,b\n", "line 3: .* are no coordinates"),
        ("lon,lat,class\n15,0001,52,35,roof\n", "line 2: it has more cells"),
        ("lon,lat,class\n14.35,52.0001,roof\n", "none of its 1 shape"),
        ("lon,lat,class,class\n15,52,a,b\n", "several columns called class"),
        ("lon,lat,a,b\n15.0001,52.3502,x,y\n", r"--field \(fields: a, b\)"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(text, cause, tmp_path):
    (file := tmp_path / "points.csv").write_text(text)
    with pytest.raises(InputError, match=rf"points\.csv.*{cause}"):
        read_annotations(file, GRID, tmp_path)


def codes(annotations):
    return [own.code for own in annotations.notes if own.level == "stop"]


@pytest.mark.parametrize(
    ("order", "lawn", "stops"),
    [
        (("lawn", "roofs"), shapely.box(0, 0, 40, 40), []),
        (("roofs", "lawn"), shapely.box(0, 0, 40, 40), ["covered-labels"]),
        (("roofs", "lawn"), shapely.box(15, 0, 40, 40), ["covered-labels"]),
        (("roofs", "lawn"), shapely.box(19.5, 0, 40, 40), []),
    ],
)
def test_layers_that_hide_each_other_stop(order, lawn, stops, tmp_path):
    shapes = {"lawn": lawn, "roofs": shapely.box(10, 10, 20, 20)}
    for name in order:
        file = polygons(tmp_path / "s.gpkg", [shapes[name]], [name], field="class", layer=name)
    assert codes(read_annotations(file, GRID, tmp_path)) == stops


def test_what_qgis_drew_on_a_plain_picture_is_turned_over(tmp_path):
    (file := tmp_path / "points.csv").write_text("x,y,class\n10,-8,a\n40,-30,b\n")
    annotations = read_annotations(file, Grid(48, 64), tmp_path)
    assert shapely.get_coordinates(annotations.shapes).tolist() == [[10, 8], [40, 30]]
    assert (annotations.is_turned, annotations.ids) == (True, ["2", "3"])


def test_the_layers_of_a_project_are_joined_and_its_area_is_left_out(tmp_path):
    file = tmp_path / "project.gpkg"
    polygons(file, [shapely.Point(3, 3)], ["a"], layer="spots")
    polygons(
        file, [shapely.box(9, 9, 20, 20), shapely.box(900, 0, 901, 1)], ["b", "b"], layer="big"
    )
    polygons(file, [shapely.box(0, 0, 60, 40)], ["all"], layer="area")
    annotations = read_annotations(file, GRID, tmp_path)
    assert dict(zip(annotations.ids, annotations.names, strict=True)) == {
        "spots 1": "a",
        "big 1": "b",
    }
    assert annotations.elsewhere == 1
    assert "not used: area" in annotations.notes[-1].message


@pytest.mark.parametrize(
    ("typed", "meant", "is_slip"),
    [
        *((typed, "building", True) for typed in ("biulding", "buiding", "Buildings", "buildong")),
        ("raod", "road", True),
        ("sand", "land", False),
        ("roof", "road", False),
        ("class2", "class1", False),
        ("class10", "class1", False),
        ("crop_b", "crop a", False),
        ("cart", "car", False),
    ],
)
def test_slips_are_told_from_names_that_differ_on_purpose(typed, meant, is_slip):
    assert is_typo_of(typed, meant) == is_slip


def test_init_leaves_the_ground_between_samples_unknown(tmp_path):
    shapes = [shapely.box(0, 0, 4, 4), shapely.box(8, 0, 12, 4), shapely.Point(30.5, 30.5)]
    shapes += [shapely.LineString([(40, 10.5), (60, 10.5)]), shapely.box(0, 40, 4, 44)]
    file = polygons(tmp_path / "s.gpkg", shapes, ["roof", "Roof", "tree", "road", None])
    image = write(tmp_path / "image.tif", noise(3))
    dataset = load_dataset(init(image, file, tmp_path / "d.yaml", samples=True))
    assert dataset.table.names == ["road", "roof", "tree"]
    assert list(dataset.splits) == ["train"]
    labels = as_trained(dataset, "image")[1]
    assert np.bincount(labels[labels < 255]).tolist() == [100, 32, 21]


KILLED_WRITER = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.executescript("PRAGMA cache_size = 1; BEGIN; CREATE TABLE t AS SELECT zeroblob(1000000)")
os._exit(9)
"""


def test_a_geopackage_whose_writer_was_killed_reads_as_it_was(tmp_path):
    file = polygons(tmp_path / "s.gpkg", [shapely.Point(5, 5)], ["roof"], field="class")
    subprocess.run([sys.executable, "-c", KILLED_WRITER, file])
    assert (journal := tmp_path / "s.gpkg-journal").stat().st_size > 0
    assert read_annotations(file, GRID, tmp_path / "i.tif").names == ["roof"]
    assert not journal.exists()
