"""The names of zones, and what `summarize` prints and writes."""

import csv
import json
import subprocess
import sys
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely
from shapely import Point, box

from rsseg_tf import summarize
from tests.qgis_python import in_qgis
from tests.summary.files import DEGREES, UTM, in_crs, on_ground, write_map, write_shapes

ODD = ["=1+1", "007", "3-4", "12", 'Zoë, "东"', "@home"]
CLASS = '=<"池"&>'


def strips(count):
    return on_ground([box(2 * n, 0, 2 * n + 2, 4) for n in range(count)])


@pytest.fixture
def inputs(tmp_path):
    """The last of the zones is not mapped."""
    names = ("background", "Background", CLASS)
    source = write_map(tmp_path / "m.tif", np.eye(4, 10), names=names, points=[CLASS])
    points = on_ground([Point(1, 1), Point(1, 3), Point(3, 1)])
    objects = write_shapes(tmp_path / "t.gpkg", points, kind=CLASS)
    zones = write_shapes(tmp_path / "z.gpkg", in_crs(strips(6), UTM, DEGREES), DEGREES, name=ODD)
    return source, objects, "--zones", zones


def test_json_is_all_that_is_printed_and_tensorflow_is_not_loaded(inputs, tmp_path):
    check = "import atexit, os, sys; from rsseg_tf.cli import main\n"
    check += "atexit.register(lambda: 'tensorflow' in sys.modules and os._exit(9)); main()"
    arguments = ["summarize", *inputs, "--json", "--out", tmp_path / "s.gpkg"]
    done = subprocess.run(
        [sys.executable, "-c", check, *arguments], capture_output=True, check=True
    )
    assert json.loads(done.stdout) == summarize(inputs[:2], zones=inputs[3])


def test_the_table_leaves_blank_what_does_not_apply(cli, tmp_path):
    source = write_map(tmp_path / "m.tif", [[0, 0, 0, 255]], names=("池", "tree"), points=["tree"])
    objects = write_shapes(tmp_path / "t.gpkg", on_ground([Point(1, 0.5)]))
    assert cli("summarize", source, objects)[1].splitlines() == [
        "| class    | area (m2) | of mapped | of all | count |",
        "|----------|-----------|-----------|--------|-------|",
        "| 池       |      0.75 |    100.0% |  75.0% |       |",
        "| tree     |           |           |        |     1 |",
        "| unmapped |      0.25 |           |  25.0% |       |",
    ]


def test_names_stay_text_in_a_spreadsheet(cli, inputs, tmp_path):
    for name in ("s.csv", "s.xlsx"):
        assert cli("summarize", *inputs, "--out", tmp_path / name)[:2] == (
            0,
            f"{tmp_path / name}\n",
        )
    text = (tmp_path / "s.csv").read_text("utf-8")
    assert text.startswith("\ufeff")
    rows = list(csv.DictReader(text[1:].splitlines()))
    assert list(dict.fromkeys(row["zone"] for row in rows)) == [
        *("'=1+1", "'007", "'3-4", "12", ODD[4], "'@home")
    ]
    assert (rows[2]["class"], rows[2]["count"], rows[2]["area_m2"]) == (f"'{CLASS}", "2", "")
    assert list(dict.fromkeys(pyogrio.raw.read(tmp_path / "s.xlsx")[3][0])) == ODD
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "s.xlsx").read("xl/worksheets/sheet1.xml")


def test_the_geopackage_has_each_zone_in_its_crs_with_its_figures(inputs, tmp_path):
    summarize(inputs[:2], zones=inputs[3], out=(out := tmp_path / "s.gpkg"))
    meta, _, shapes, columns = pyogrio.raw.read(out, "s")
    fields = dict(zip(meta["fields"], columns, strict=True))
    assert meta["crs"] == DEGREES and list(fields["zone"]) == ODD
    assert shapely.area(in_crs(shapely.from_wkb(shapes), DEGREES, UTM)) == pytest.approx(
        [2] * 6, 0.01
    )
    np.testing.assert_equal(fields[f"{CLASS}_count"], [2, 1, 0, 0, 0, np.nan])
    np.testing.assert_allclose(
        fields["Background_share_"], [0.25, 0.25, 0, 0, 0, np.nan], atol=1e-6
    )
    assert fields["unmapped_zone_share"].tolist() == [0, 0, 0, 0, 0, 1]
    summarize(inputs[0], out=out.with_name("whole.gpkg"))
    assert shapely.from_wkb(pyogrio.raw.read(out.with_name("whole.gpkg"), 0)[2])[0].area == 10


RULES = """
from qgis.core import QgsFeatureRequest, QgsVectorLayer
layer = QgsVectorLayer(sys.argv[1])
def shown(rule):
    request = QgsFeatureRequest().setFilterExpression(rule.filterExpression())
    return [rule.label(), [own["zone"] for own in layer.getFeatures(request)]]
say([layer.labeling().settings().fieldName, *map(shown, layer.renderer().rootRule().children())])
"""


@pytest.mark.slow
def test_qgis_shades_the_zones_by_their_count(inputs, tmp_path):
    summarize(inputs[:2], zones=inputs[3], out=tmp_path / "s.gpkg")
    assert in_qgis(RULES, tmp_path / "s.gpkg") == [
        "zone",
        [f"{CLASS}: up to 0", ODD[2:5]],
        [f"{CLASS}: up to 1", ODD[1:2]],
        [f"{CLASS}: up to 2", ODD[:1]],
        ["not mapped", ODD[5:]],
    ]


@pytest.mark.parametrize(
    ("fields", "option", "names"),
    [
        (
            {"name": ["Park", None, "Park", "Park #1"]},
            None,
            ["Park #1 #1", "#2", "Park #3", "Park #1"],
        ),
        ({"OBJECTID": np.arange(2), "STATE_NAME": "Ohio", "ward": ["N", "S"]}, None, ["N", "S"]),
        ({"size": np.array([1.234, 5.678]), "GEOID": ["06", "07"]}, None, ["06", "07"]),
        ({"owner": ["Al", "Bo"], "NAME_2": ["Ems", "Inn"]}, None, ["Ems", "Inn"]),
        ({"name": ["Ems", "Inn"], "code": np.array([5, 6])}, "code", ["5", "6"]),
        ({"people": np.array([70, 80])}, None, ["1", "2"]),
    ],
)
def test_each_zone_gets_a_name_of_its_own(fields, option, names, tmp_path):
    zones = write_shapes(tmp_path / "z.gpkg", strips(len(names)), **fields)
    objects = write_shapes(tmp_path / "t.gpkg", on_ground([Point(1, 1)]))
    assert [row["zone"] for row in summarize(objects, zones=zones, zone_field=option)] == names


def test_bad_input_is_refused_by_name_and_nothing_is_replaced(cli, inputs, tmp_path):
    (taken := tmp_path / "taken.csv").write_text("mine")
    (broken := tmp_path / "broken.gpkg").write_text("not a database")
    (tmp_path / "empty").mkdir()
    for arguments, cause in [
        ([tmp_path / "missing.tif"], "missing.tif: no such file"),
        ([tmp_path / "empty"], "empty: holds no map"),
        ([broken], "broken.gpkg: not a vector file"),
        ([inputs[0], "--zones", inputs[1]], "t.gpkg: has no polygon"),
        ([*inputs, "--zone-field", "nam"], "did you mean 'name'"),
        ([*inputs, "--field", "clas"], "did you mean 'class'"),
        ([*inputs, "--within", "-1"], "--within must be"),
        ([*inputs, "--out", taken], "pass --overwrite"),
        ([*inputs, "--out", inputs[3], "--overwrite"], "z.gpkg: is an input"),
        ([*inputs, "--out", tmp_path / "s.txt"], "must end in one of .csv"),
    ]:
        status, printed, error = cli("summarize", *arguments)
        assert (status, printed) == (2, "") and cause in error
    assert taken.read_text() == "mine"
