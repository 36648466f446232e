"""Each object counts once, in each zone that holds it."""

import numpy as np
import pytest
import shapely
from shapely import Point, box

from rsseg_tf import InputError, Stop, summarize
from rsseg_tf.summary import zones
from tests.summary.files import (
    DEGREES,
    MERCATOR,
    UTM,
    by_zone,
    in_crs,
    on_ground,
    write_map,
    write_shapes,
)
from tests.support import write

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def trees(count=300, side=1000, seed=0):
    return on_ground(shapely.points(np.random.default_rng(seed).random((count, 2)) * side))


def counts(*arguments, **options):
    return by_zone(summarize(*arguments, **options), "count")


def tree_map(path, shape=(20, 20)):
    return write_map(path, np.zeros(shape), names=("background", "tree"), points=["tree"])


def test_points_in_zones_of_another_crs_agree_with_testing_each(tmp_path):
    points, kinds = trees(), np.array(["oak", "palm", "oak"] * 100, object)
    ring = Point(500, 500).buffer(400) - Point(450, 500).buffer(150)
    bow_tie = shapely.Polygon([(0, 0), (900, 900), (900, 0), (0, 900)])
    shapes = on_ground([ring, box(0, 0, 600, 600), bow_tie, box(2000, 0, 2100, 100)])
    source = write_shapes(tmp_path / "t.geojson", in_crs(points, UTM, DEGREES), DEGREES, kind=kinds)
    file = write_shapes(tmp_path / "z.gpkg", in_crs(shapes, UTM, MERCATOR), MERCATOR)
    assert summarize(source, zones=file) == [
        {
            "zone": str(number),
            "class": kind,
            "count": sum(map(zone.contains, points[kinds == kind])),
        }
        for number, zone in enumerate(shapely.make_valid(shapes), 1)
        for kind in ("oak", "palm")
    ]


@pytest.mark.parametrize("crs", [UTM, DEGREES])
def test_a_point_on_a_border_counts_in_one_of_the_zones_that_adjoin(crs, tmp_path, monkeypatch):
    monkeypatch.setattr(zones, "BATCH", 2)
    halves = [shapely.Polygon([(4, 0), corner, (8, 4)]) for corner in ((8, 0), (4, 4))]
    parts = [box(0, 0, 4, 4), *halves, box(0, 4, 8, 8), box(-9, -9, 20, 20)]
    lattice = shapely.points(np.indices((9, 9)).reshape(2, -1).T)
    place = (
        on_ground if crs == UTM else lambda shapes: shapely.transform(shapes, lambda xy: xy / 100)
    )
    source = write_shapes(tmp_path / "t.gpkg", place(lattice), crs, kind="tree")
    found = counts(source, zones=write_shapes(tmp_path / "z.gpkg", place(parts), crs))
    *adjoining, around = (own["tree"] for own in found.values())
    assert sum(adjoining) == around == 81
    assert counts(source, zones=write_shapes(tmp_path / "a.gpkg", place(parts[:1]), crs)) == {
        "1": {"tree": 25}
    }


def test_a_mapped_zone_without_objects_differs_from_one_that_was_not_mapped(tmp_path, capsys):
    source = tree_map(tmp_path / "out/m.tif")
    write_shapes(tmp_path / "out/t.gpkg", on_ground([Point(3, 3)]), kind="tree")
    write(tmp_path / "out/image.tif", np.zeros((3, 20, 20), "uint8"))
    shapes = on_ground([box(left, 0, left + 10, 10) for left in (0, 10, 20)])
    file = write_shapes(tmp_path / "out/z.gpkg", shapes, name=list("abc"))
    rows = summarize(tmp_path / "out", zones=file)
    assert [row for row in rows if row["class"] != "background"] == [
        {"zone": "a", "class": "tree", "count": 1},
        {"zone": "b", "class": "tree", "count": 0},
        {"zone": "c", "class": "unmapped", "area_m2": 25, "zone_share": 1},
    ]
    nothing = write_shapes(tmp_path / "none.geojson", [], DEGREES)
    assert counts([source, nothing], zones=file) == {"a": {"tree": 0}, "b": {"tree": 0}}
    assert [row["class"] for row in summarize(source)] == ["background"]
    assert "to count tree, add the file" in capsys.readouterr().err


def test_a_polygon_counts_in_one_zone_and_its_area_is_split(tmp_path):
    file, roofs = tmp_path / "all.gpkg", [box(6, 0, 12, 2), box(0, 4, 4, 8), box(3, 4, 7, 8)]
    write_shapes(file, on_ground(roofs), layer="roofs", geometry="Polygon")
    write_shapes(file, on_ground([Point(15, 5)]), layer="trees", geometry="Point")
    write_shapes(file, on_ground([box(0, 0, 10, 10), box(10, 0, 20, 10)]), layer="wards")
    write_shapes(file, on_ground([box(0, 0, 1, 1)]), layer="rejected_objects", kind="roofs")
    rows = summarize(file, zones=file, zone_layer="wards")
    assert by_zone(rows, "count") == {"1": {"roofs": 3, "trees": 0}, "2": {"roofs": 0, "trees": 1}}
    assert by_zone(rows) == {"1": {"roofs": pytest.approx(9)}, "2": {"roofs": pytest.approx(1)}}
    assert by_zone(rows, "share")["2"] == {"roofs": pytest.approx(0.04)}
    with pytest.raises(InputError, match="pick one with --zone-layer"):
        summarize(file, zones=file)


@pytest.mark.parametrize(("shift", "radius"), [(0, 0), (0.6, 0), (0.6, 1.5)])
def test_what_two_overlapping_tiles_both_hold_counts_once(shift, radius, tmp_path):
    points = on_ground(shapely.points(np.indices((12, 8)).reshape(2, -1).T * 20))
    shapes = shapely.buffer(points, radius) if radius else points
    again = shapely.transform(shapes[40:], lambda xy: xy + np.array([shift, 0]))
    first = write_shapes(tmp_path / "a.gpkg", shapes[:64], kind="tree")
    second = write_shapes(tmp_path / "b.geojson", in_crs(again, UTM, DEGREES), DEGREES, kind="Tree")
    (row,) = summarize([first, second, first])
    assert row["count"] == 96
    assert row.get("area_m2", 0) == pytest.approx(
        shapely.union_all([*shapes[:64], *again]).area, 1e-3
    )


def test_close_neighbours_in_two_files_stay_two(tmp_path):
    points = trees(1500, 300)
    west = shapely.get_x(points) < 500_075
    for name, (one, other) in {
        "sides": (west, ~west),
        "rows": (slice(900), slice(600, None)),
    }.items():
        files = [
            write_shapes(tmp_path / f"{name}{n}.gpkg", points[own], kind="tree")
            for n, own in enumerate((one, other))
        ]
        assert counts(files) == {"all": {"tree": 1500}}


def test_two_dates_of_objects_stop(tmp_path):
    later = shapely.transform(trees()[50:], lambda xy: xy + 0.5)
    files = [write_shapes(tmp_path / f"{n}.gpkg", own) for n, own in enumerate((trees(), later))]
    with pytest.raises(Stop, match=r"1\.gpkg: covers the ground of .*0\.gpkg.*\[same-ground\]"):
        summarize(files)
    assert counts(files, silence=["same-ground"]) == {"all": {"object": 300}}
    assert counts(files, within=0.2) == {"all": {"object": 550}}


def test_a_point_in_a_polygon_of_its_class_is_that_object(tmp_path):
    files = [
        write_shapes(tmp_path / "a.gpkg", on_ground([Point(1, 1), Point(9, 9)]), kind="tree"),
        write_shapes(
            tmp_path / "b.gpkg", on_ground([box(0, 0, 2, 2), box(4, 4, 6, 6)]), kind="tree"
        ),
    ]
    for order in (files, files[::-1]):
        assert summarize(order) == [{"zone": "all", "class": "tree", "area_m2": 2, "count": 3}]


def test_objects_on_two_pictures_are_not_taken_for_each_other(tmp_path):
    files = [
        write_shapes(tmp_path / f"{n}.gpkg", [box(0, 0, 4 + n, 4)], None, kind="roof")
        for n in (0, 1)
    ]
    assert summarize(files) == [{"zone": "all", "class": "roof", "area": 36, "count": 2}]


def test_a_layer_without_a_crs_is_in_that_of_the_map_if_it_lies_on_it(tmp_path):
    source, table = tree_map(tmp_path / "m.tif"), tmp_path / "trees.csv"
    table.write_text("x,y\n500001,5799999\n500002,5799998\n")
    bare = write_shapes(tmp_path / "z.geojson", on_ground([box(0, 0, 3, 3)]), None)
    assert counts([source, table], zones=bare) == {"1": {"tree": 1}}
    elsewhere = write_shapes(tmp_path / "far.shp", [box(0, 0, 3, 3)], None)
    with pytest.raises(InputError, match=r"far\.shp: lies apart"):
        summarize(source, zones=elsewhere)


def test_among_few_points_only_very_close_ones_are_the_same(tmp_path):
    west, east = [Point(0, 0), Point(20, 0), Point(20, 40)], [Point(21, 0), Point(23, 40)]
    files = [write_shapes(tmp_path / f"{len(own)}.gpkg", on_ground(own)) for own in (west, east)]
    assert counts(files) == {"all": {"object": 4}}


def test_the_blank_map_of_points_gives_way_to_a_map_of_land_cover(tmp_path):
    tree_map(tmp_path / "a.tif")
    write_map(tmp_path / "b.tif", np.ones((20, 10)))
    write_shapes(tmp_path / "c.geojson", on_ground([Point(1, 1)]), kind="tree").rename(
        tmp_path / "c.json"
    )
    (tmp_path / "run.json").write_text("{}")
    rows = summarize(tmp_path)
    assert by_zone(rows)["all"] == {"field": 0, "roof": 50, "pond": 0, "background": 50}
    assert by_zone(rows, "count")["all"] == {"tree": 1}
