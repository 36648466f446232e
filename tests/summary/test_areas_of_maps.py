"""The areas of maps agree with an overlay of their pixels."""

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

from rsseg_tf import InputError, Stop, summarize, vectorize
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.summary import map_areas, zones
from rsseg_tf.summary.coverage import coverage
from rsseg_tf.vector.lon_lat import valid_polygons
from tests.summary.files import (
    DEGREES,
    MERCATOR,
    NAMES,
    UTM,
    by_zone,
    in_crs,
    on_ground,
    overlaid,
    write_map,
    write_shapes,
)
from tests.support import PLACE, moved, patches, write

EMPTY = dict.fromkeys([*NAMES, "unmapped"], 0)
ZONES = {
    "ring": shapely.Point(10, 8).buffer(7) - shapely.Point(11, 8).buffer(3),
    "across the ring": shapely.Polygon([(1.3, 1.1), (22.2, 4), (9, 15.5)]),
    "two parts": box(0.5, 0.5, 3, 3) | box(18, 9, 30, 20),
    "in a pixel": box(4.2, 9.2, 4.5, 9.6),
    "around": box(-20, -20, 60, 50),
    "off the map": box(100, 100, 110, 110),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(map_areas, "BLOCK", (9, 14))
    monkeypatch.setattr(zones, "BATCH", 4)


def land(seed=0, shape=(16, 24)):
    labels = patches(4, shape, 4, seed)
    return np.where(labels == 3, 255, labels).astype("uint8")


def near(place, crs, size, turn=0, shift=(0, 0)):
    """Return another grid that begins at a column and row of `place`."""
    corner = in_crs(on_ground(shapely.Point(shift), place), place["crs"], crs)
    transform = Affine.translation(corner.x, corner.y) @ Affine.rotation(turn)
    return {"crs": crs, "transform": transform @ Affine.scale(size, -size)}


halves = st.integers(0, 16).map(lambda n: n / 2) | st.floats(0, 8).map(lambda x: round(x, 6))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(halves, halves), min_size=3, max_size=12))
def test_coverage_is_each_pixels_overlap(corners):
    (shape,), (rows, columns) = (
        valid_polygons(np.array([shapely.Polygon(corners)])),
        np.indices((8, 8)),
    )
    expected = shapely.area(shapely.intersection(box(columns, rows, columns + 1, rows + 1), shape))
    np.testing.assert_allclose(coverage(shape, Box(0, 0, 8, 8)), expected, atol=1e-9)


def test_the_whole_has_areas_shares_and_its_unmapped_ground(tmp_path):
    assert summarize(write_map(tmp_path / "m.tif", [[0, 0, 0, 1, 255]])) == [
        {"zone": "all", "class": "field", "area_m2": 0.75, "share": 0.75, "zone_share": 0.6},
        {"zone": "all", "class": "roof", "area_m2": 0.25, "share": 0.25, "zone_share": 0.2},
        {"zone": "all", "class": "pond", "area_m2": 0, "share": 0, "zone_share": 0},
        {"zone": "all", "class": "unmapped", "area_m2": 0.25, "zone_share": 0.2},
    ]


@pytest.mark.parametrize(
    ("crs", "transform", "zone_crs", "name", "error"),
    [
        (UTM, PLACE["transform"], UTM, "z.shp", 1e-3),  # whose own areas are used
        (UTM, PLACE["transform"], DEGREES, "z.geojson", 1e-3),
        ("EPSG:2263", Affine(3, 0, 1e6, 0, -3, 2e5), MERCATOR, "z.fgb", 1e-4),
        (MERCATOR, Affine(2, 1, 1e6, 1, -2, 9e6), "EPSG:25832", "z.gpkg", 1e-3),
        (MERCATOR, Affine(9e3, 0, 0, 0, -9e3, 9e6), MERCATOR, "z.gpkg", 5e-4),
        (MERCATOR, Affine(10, 0, 20_037_400, 0, -10, -2e6), DEGREES, "z.gpkg", 1e-4),
        (DEGREES, Affine(1e-3, 0, 179.99, 0, -1e-3, 66), "EPSG:3995", "z.gpkg", 2e-4),
        ("EPSG:32760", Affine(30, 0, 819_400, 0, -30, 8.13e6), DEGREES, "z.gpkg", 2e-3),
    ],
)
def test_zones_agree_with_an_overlay(crs, transform, zone_crs, name, error, tmp_path):
    place = {"crs": crs, "transform": transform}
    shapes = in_crs(on_ground(list(ZONES.values()), place), crs, zone_crs)
    file = write_shapes(tmp_path / name, shapes, zone_crs, name=list(ZONES))
    found = by_zone(summarize(write_map(tmp_path / "m.tif", land(), place), zones=file))
    for zone, shape in zip(ZONES, shapes, strict=True):
        if zone_crs == DEGREES:  # in one piece across the antimeridian
            shape = shapely.transform(shape, lambda xy: xy + (xy < -90) * (360, 0))
        expected = overlaid([(land(), place)], shape, zone_crs)
        assert EMPTY | found[zone] == pytest.approx(expected, rel=error, abs=1e-5), zone
    assert list(found["off the map"]) == ["unmapped"]


def test_a_zone_of_the_whole_earth_holds_a_map_round_the_pole(tmp_path):
    place = {"crs": "EPSG:3031", "transform": Affine(9e3, 0, -6e4, 0, -9e3, 5e4)}
    source = write_map(tmp_path / "m.tif", land(), place)
    file = write_shapes(tmp_path / "z.gpkg", [box(-180, -90, 180, 90)], DEGREES)
    found, expected = by_zone(summarize(source, zones=file))["1"], overlaid([(land(), place)], None)
    assert sum(found.values()) == pytest.approx(510_065_621.724e6, rel=1e-7)
    assert [found[own] for own in NAMES] == pytest.approx([expected[own] for own in NAMES], 1e-4)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_map_of_the_whole_earth_is_cut_at_any_meridian(west, tmp_path):
    place = {"crs": DEGREES, "transform": Affine(1, 0, west, 0, -1, 90)}
    source = write(tmp_path / "m.tif", np.ones((180, 360), "uint8"), place=place)
    file = write_shapes(tmp_path / "z.gpkg", [box(-9, 0, 9, 90), box(171, 0, 189, 90)], DEGREES)
    expected = {"1": pytest.approx(510_065_621.724e6 / 40, rel=1e-3)}
    assert by_zone(summarize(source, zones=file)) == {"1": expected, "2": expected}


@pytest.mark.parametrize(
    "second",
    [moved(10, 5), moved(7.3, 2.1, 1.7), near(PLACE, MERCATOR, 0.6, 20, (9, 9))],
    ids=["one grid", "another pixel size", "another CRS"],
)
def test_shared_ground_counts_for_the_first_map_that_has_a_class(second, tmp_path, capsys):
    maps = [(land(1), PLACE), (land(2), second), (land(3), moved(-4, 6))]
    files = [
        write_map(tmp_path / f"{n}.tif", *own) for n, own in zip((2, 10, 30), maps, strict=True)
    ]
    # The second lists its classes in another order.
    write_map(files[1], np.where(land(2) == 255, 255, 2 - land(2)), second, NAMES[::-1])
    assert by_zone(summarize(tmp_path))["all"] == pytest.approx(overlaid(maps, None), rel=1e-3)
    assert "[counted-once]" in capsys.readouterr().err
    shapes = on_ground(list(ZONES.values()))
    found = by_zone(summarize(files, zones=write_shapes(tmp_path / "z.gpkg", shapes)))
    for number, shape in enumerate(shapes, 1):
        expected = overlaid(maps, shape)
        assert EMPTY | found[str(number)] == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_tiles_leave_no_unmapped_seam_and_reach_into_no_zone_beside_them(tmp_path):
    for left in (0, 8):
        write_map(tmp_path / f"maps/{left}.tif", np.zeros((8, 8)), moved(left))
    shapes = in_crs(on_ground([box(0, 0, 16, 8), box(0, 8, 16, 16)]), UTM, DEGREES)
    rows = summarize(tmp_path / "maps/*", zones=write_shapes(tmp_path / "z.gpkg", shapes, DEGREES))
    assert by_zone(rows, "zone_share") == {
        "1": {"field": 1, "roof": 0, "pond": 0},
        "2": {"unmapped": 1},
    }


def test_two_dates_stop_and_copies_or_the_last_tile_of_a_row_do_not(tmp_path):
    later = land()
    later[:2, :2] = (later[0, 0] + 1) % 3
    first, copy = write_map(tmp_path / "a.tif", land()), write_map(tmp_path / "b.tif", land())
    second, alone = write_map(tmp_path / "c.tif", later), summarize(first)
    with pytest.raises(Stop, match=r"c\.tif: .*a\.tif.*each date.*\[same-ground\]"):
        summarize([first, second], out=tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()
    assert summarize([first, second], out=tmp_path / "out.csv", silence=["same-ground"]) == alone
    assert (tmp_path / "out.csv").read_text("utf-8").splitlines()[1].endswith(",same-ground")
    assert summarize([first, copy, first]) == alone
    finer = write_map(tmp_path / "d.tif", land().repeat(3, 0).repeat(3, 1), moved(0, 0, 1 / 3))
    assert by_zone(summarize([first, finer]))["all"] == pytest.approx(by_zone(alone)["all"])
    tiles = [write_map(tmp_path / f"{n}.tif", np.full((4, 20), n), moved(n)) for n in (0, 1)]
    assert by_zone(summarize(tiles))["all"] == {"field": 20, "roof": 1, "pond": 0}
    assert by_zone(summarize(tiles[::-1]))["all"] == {"field": 1, "roof": 20, "pond": 0}


def test_another_programs_map_is_read_by_its_values_or_the_given_classes(tmp_path):
    theirs = write(tmp_path / "t.tif", np.array([[10, 10, 300, -1]], "int16"), nodata=-1)
    assert by_zone(summarize(theirs))["all"] == {"10": 0.5, "300": 0.25, "unmapped": 0.25}
    ours = write_map(tmp_path / "o.tif", [[1, 2]], moved(4))
    found = by_zone(summarize([ours, theirs], classes="10=Roof,300=sand"))["all"]
    assert found == {"field": 0, "roof": 0.75, "pond": 0.25, "sand": 0.25, "unmapped": 0.25}
    with pytest.raises(InputError, match=r"t\.tif: does not name its classes"):
        summarize([ours, theirs])
    with pytest.raises(InputError, match=r"t\.tif.*300"):
        summarize(theirs, classes="10=roof,20=sand")


def test_maps_without_a_crs_have_no_square_metres_and_share_no_ground(tmp_path):
    files = [write_map(tmp_path / f"{n}.tif", np.full((20, 30), n), None) for n in (0, 1)]
    rows = summarize(files)
    assert by_zone(rows) == {}
    assert by_zone(rows, "area") == {"all": {"field": 600, "roof": 600, "pond": 0}}
    below = write_shapes(tmp_path / "z.geojson", [box(0, -10, 40, 0)], DEGREES)  # as QGIS has it
    found = by_zone(summarize(files[1], zones=below), "area")["1"]
    assert found == EMPTY | {"roof": 300, "unmapped": 100}
    sized = write_map(tmp_path / "sized.tif", np.ones((20, 30)), None, pixel_size=2)
    assert by_zone(summarize(sized, zones=below))["1"] == EMPTY | {"roof": 1200, "unmapped": 400}
    town = write_shapes(tmp_path / "town.geojson", [box(10, 10, 10.1, 10.1)], DEGREES)
    for sources, areas, cause in [
        ([files[0], sized], None, "cannot be added"),
        (files, below, "no place beside the other maps"),
        (files[0], town, "has no CRS, so .*town"),
    ]:
        with pytest.raises(InputError, match=rf"0\.tif: .*{cause}"):
            summarize(sources, zones=areas)


def test_a_map_and_its_polygons_give_the_same_areas(tmp_path):
    place = {"crs": MERCATOR, "transform": Affine(500, 0, 0, 0, -500, 9e6)}
    source = write_map(tmp_path / "m.tif", patches(3, (16, 24), 4), place)
    polygons = vectorize(source, tmp_path / "p.gpkg")
    shapes = in_crs(on_ground([ZONES["ring"]], place), MERCATOR, DEGREES)
    for areas in (None, write_shapes(tmp_path / "z.gpkg", shapes, DEGREES)):
        (expected,) = by_zone(summarize(source, zones=areas)).values()
        for sources in (polygons, [source, polygons]):
            (found,) = by_zone(summarize(sources, zones=areas)).values()
            assert found == pytest.approx(expected, rel=1e-5)
