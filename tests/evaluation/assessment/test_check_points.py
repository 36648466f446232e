import json
import sqlite3

import numpy as np
import pandas
import pyogrio
import pytest
import shapely
from affine import Affine

from rsseg_tf import InputError, check_points, evaluate
from rsseg_tf.evaluation.reference import NONE_OF_THESE
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.shapes.annotations import read_annotations
from tests.inference.test_vectorize import write_map
from tests.labelling import GRID, polygons
from tests.support import PLACE

NAMES = ("field", "=<池&>", "water")
LABELS = np.zeros((60, 80), "uint8")
LABELS[:20, :40], LABELS[50:, 70:], LABELS[:5, 75:] = 1, 2, 255
MAP_GRID = Grid(*LABELS.shape, GRID.transform, GRID.crs)
TRUTH = LABELS.copy()
TRUTH[20:30, :40] = 1


@pytest.fixture
def map_file(tmp_path):
    return write_map(tmp_path / "map.tif", LABELS, names=NAMES, **PLACE)


def pixels_of(file, transform=PLACE["transform"]):
    points = shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read(file, layer=0)[2]))
    return tuple(np.floor(~transform @ tuple(points.T)).astype(int)[::-1])


def fill(file, names):
    """Edit the layer in place, as QGIS does."""
    with sqlite3.connect(file) as database:
        for function in ("IsEmpty", "MinX", "MaxX", "MinY", "MaxY"):
            database.create_function(f"ST_{function}", 1, lambda _: 0)
        rows = [(name, number + 1) for number, name in enumerate(names)]
        database.executemany(f"UPDATE {file.stem} SET class = ? WHERE point = ?", rows)
    database.close()
    return file


def test_points_cover_every_class_and_do_not_give_it_away(map_file, tmp_path, cli):
    file = tmp_path / "p.gpkg"
    assert cli("check-points", map_file, "--count", 90, "--out", file)[0] == 0
    mapped = LABELS[places := pixels_of(file)]
    assert len(set(zip(*places, strict=True))) == 90
    assert np.bincount(mapped).tolist() == [60, 15, 15]
    assert np.count_nonzero(np.diff(mapped)) > 25
    number, *others = pyogrio.raw.read(file, layer=0)[3]
    assert number.tolist() == list(range(1, 91))
    assert [len(set(column)) for column in others] == [1, 1]


def test_filled_points_give_the_true_area_within_the_interval(map_file, tmp_path, cli):
    file = check_points(map_file, tmp_path / "p.gpkg", count=600)
    fill(file, [NAMES[index].upper() for index in TRUTH[pixels_of(file)]])
    status, out, errors = cli("evaluate", file, map_file, "--json")
    assert (status, errors) == (0, "")
    estimate = json.loads(out)["estimate"]
    area, accuracy = estimate["area_m2"][NAMES[1]], estimate["accuracy"]
    assert estimate["mapped_m2"][NAMES[1]] == 200
    assert area["low"] < 300 < area["high"]
    assert area["margin"] == max(area["value"] - area["low"], area["high"] - area["value"]) < 40
    assert abs(accuracy["value"] - (1 - 400 / 4775)) < accuracy["margin"] < 0.04
    shown = f"{area['value']:.0f} ({np.floor(area['low']):.0f} to {np.ceil(area['high']):.0f})"
    assert shown in cli("evaluate", file, map_file)[1]
    with pytest.raises(InputError, match="has points that are filled in"):
        check_points(map_file, file, overwrite=True)


def test_unfilled_points_thin_strata_and_another_map_are_told(map_file, tmp_path):
    file = check_points(map_file, tmp_path / "p.gpkg", count=60)
    with pytest.raises(InputError, match="no point has its class filled in"):
        evaluate(file, map_file)
    fill(file, [None if index == 2 else NAMES[index] for index in TRUTH[pixels_of(file)]])
    result = evaluate(file, map_file)
    unfilled, thin, empty = result["notes"]
    assert "10 point(s) are not filled in" in unfilled
    assert f"too few points lie in the map's {NAMES[1]} (10)" in thin
    assert "no point lies in the map's water" in empty
    water = result["estimate"]["area_m2"]["water"]
    assert (water["value"], water["low"]) == pytest.approx((25, 0))
    assert result["estimate"]["users_accuracy"]["water"] is None
    other = write_map(tmp_path / "other.tif", TRUTH, names=NAMES, **PLACE)
    with pytest.raises(InputError, match=r"was drawn from another map.*biased-points"):
        evaluate(file, other)
    assert evaluate(file, other, silence=["biased-points"])["findings"][-1]["silenced"]


@pytest.mark.parametrize("answered", [6, 20])
def test_a_few_points_that_agree_claim_no_certainty(answered, map_file, tmp_path):
    file = check_points(map_file, tmp_path / "p.gpkg", count=200)
    result = evaluate(fill(file, np.array(NAMES)[LABELS[pixels_of(file)]][:answered]), map_file)
    accuracy = result["estimate"]["accuracy"]
    assert accuracy["value"] == accuracy["high"] == pytest.approx(1)
    assert 0.2 < accuracy["low"] < 0.81
    assert all(own["margin"] > 100 for own in result["estimate"]["area_m2"].values())
    assert "biased-points" not in {finding["code"] for finding in result["findings"]}


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson"])
def test_skipped_points_widen_the_intervals_and_those_not_reached_do_not(
    suffix, map_file, tmp_path
):
    drawn = check_points(map_file, tmp_path / "p.gpkg", count=300)
    meta, _, shapes, (numbers, _, digests) = pyogrio.raw.read(drawn, layer=0)
    truth, mapped = TRUTH[pixels_of(drawn)], LABELS[pixels_of(drawn)]

    def accuracy(name, answered, kept):
        """The rows are stored backwards, so only the points' numbers tell their order."""
        columns = numbers, np.where(answered, np.array(NAMES, object)[truth], None), digests
        pyogrio.raw.write(
            file := tmp_path / f"{name}{suffix}",
            shapes[kept][::-1],
            [column[kept][::-1] for column in columns],
            meta["fields"],
            crs=meta["crs"],
            geometry_type="Point",
        )
        return evaluate(file, map_file)["estimate"]["accuracy"]

    first, every = numbers <= 200, numbers > 0
    whole = accuracy("whole", first, first)
    assert accuracy("stopped", first, every) == whole
    easy = accuracy("easy", first & (truth == mapped), every)
    assert easy["value"] == pytest.approx(1)
    assert easy["low"] == pytest.approx(whole["low"])


def test_unfilled_points_of_ones_own_widen_the_intervals_wherever_they_stand(map_file, tmp_path):
    places = shapely.points([(x, y) for y in (35, 40, 45) for x in range(20)])
    file = polygons(tmp_path / "p.gpkg", places, ["field"] * 48 + [None] * 12)
    field = evaluate(file, map_file)["estimate"]["users_accuracy"]["field"]
    # Clopper and Pearson's lower end for 48 of 60.
    assert (field["value"], field["low"]) == pytest.approx((1, 0.677), abs=0.005)


@pytest.mark.parametrize(
    "names",
    [NAMES, ("none of those", "None of these", "x"), tuple(f"c{n}" for n in range(255))],
    ids=["usual", "alike", "most"],
)
@pytest.mark.parametrize("others", [0, 5])
def test_none_of_these_is_always_an_answer(names, others, tmp_path):
    source = write_map(tmp_path / "map.tif", LABELS, names=names, **PLACE)
    file = check_points(source, tmp_path / "p.gpkg", count=30)
    answers = [names[index] for index in LABELS[pixels_of(file)][:others]]
    result = evaluate(fill(file, answers + [NONE_OF_THESE] * (30 - others)), source)
    assert result["points"]["used"] == 30
    assert result["full"]["overall_accuracy"] == others / 30
    assert result["estimate"]["share"][NONE_OF_THESE]["value"] > 0.6


def test_points_of_ones_own_are_scored_and_a_class_may_be_new_but_not_misspelt(map_file, tmp_path):
    places = shapely.points([(5, 5), (50, 30), (50, 40), (75, 55), (77, 2), (900, 9)])

    def scored(*names):
        return evaluate(polygons(tmp_path / "p.gpkg", places, names, "EPSG:4326"), map_file)

    result = scored(NAMES[1], "field", "car", "water", "field", "field")
    assert result["full"]["overall_accuracy"] == 0.75
    assert result["points"] == {"used": 4, "unfilled": 0, "off_the_map": 2, "used_to_teach": 0}
    assert result["estimate"]["area_m2"]["car"]["value"] == 3875 / 4 / 2
    with pytest.raises(InputError, match="unknown class 'feild'; did you mean 'field'"):
        scored(NAMES[1], "field", "feild", "water", "field", "field")


def zone_area(south, north, degrees):
    """Between two parallels of WGS 84, in closed form."""
    e, b = 0.0818191908426, 6_356_752.314245
    sines = np.sin(np.radians([south, north]))
    up_to = sines / (1 - (e * sines) ** 2) + np.arctanh(e * sines) / e
    return np.diff(up_to)[0] * b**2 * np.radians(degrees) / 2


def mercator_latitude(y):
    return np.degrees(np.arctan(np.sinh(y / 6_378_137)))


@pytest.mark.parametrize(
    ("crs", "transform", "parallels", "degrees"),
    [
        ("EPSG:4326", Affine(0.5, 0, 170, 0, -0.5, 80), (80, 55, 30), 25),
        (
            "EPSG:3857",
            Affine(2, 0, 0, 0, -2, 9e6),
            mercator_latitude(9e6 - np.array([0, 100, 200])),
            np.degrees(100 / 6_378_137),
        ),
    ],
)
def test_areas_are_those_on_the_ground(crs, transform, parallels, degrees, tmp_path):
    labels = (np.indices((100, 50))[0] >= 50).astype("uint8")
    source = write_map(tmp_path / "map.tif", labels, crs, transform, ("north", "south"))
    file = check_points(source, tmp_path / "p.gpkg", count=1000)
    rows, _ = places = pixels_of(file, transform)
    areas = evaluate(fill(file, np.array(["north", "south"])[labels[places]]), source)["estimate"]
    top, middle, bottom = parallels
    assert [own["value"] for own in areas["area_m2"].values()] == pytest.approx(
        [zone_area(middle, top, degrees), zone_area(bottom, middle, degrees)], rel=1e-3
    )
    # A point is as likely as its ground is large, and not as its pixel is.
    share = zone_area((top + middle) / 2, top, 1) / zone_area(middle, top, 1)
    assert np.mean(rows[rows < 50] < 25) == pytest.approx(share, abs=0.06)


def test_a_map_without_a_crs_has_shares_and_no_areas(tmp_path):
    source = write_map(tmp_path / "map.tif", LABELS, None, Affine.identity(), NAMES)
    file = check_points(source, tmp_path / "p.gpkg", count=60)
    fill(file, np.array(NAMES)[LABELS[pixels_of(file, Affine.scale(1, -1))]])
    estimate = evaluate(file, source)["estimate"]
    assert estimate["area_m2"] is None
    assert estimate["share"]["water"]["value"] == pytest.approx(100 / 4775)


@pytest.mark.parametrize(("count", "cause"), [(5, "at least 6"), (10**9, "beyond the limit")])
def test_a_count_that_cannot_work_is_refused(count, cause, map_file, tmp_path):
    with pytest.raises(InputError, match=cause):
        check_points(map_file, tmp_path / "p.gpkg", count=count)


@pytest.mark.parametrize("suffix", [".shp", ".kml", ".gpx", ".csv", ".xlsx", ".ods"])
def test_every_format_holds_the_same_points(suffix, map_file, tmp_path):
    file = check_points(map_file, tmp_path / f"p{suffix}", count=30)
    rows, columns = pixels_of(check_points(map_file, tmp_path / "p.gpkg", count=30))
    numbers = read_annotations(file, MAP_GRID, map_file, "point")
    assert numbers.names == [str(number) for number in range(1, 31)]
    places = shapely.get_coordinates(numbers.shapes)
    assert places == pytest.approx(np.column_stack([columns, rows]) + 0.5, abs=1e-3)


def test_a_table_of_check_points_is_filled_in_and_kept(map_file, tmp_path):
    file = check_points(map_file, tmp_path / "p.csv", count=60)
    table = pandas.read_csv(file)
    truth = TRUTH[pixels_of(check_points(map_file, tmp_path / "p.gpkg", count=60))]
    table.assign(**{"class": np.array(NAMES)[truth]}).to_csv(file, sep=";", decimal=",")
    expected = evaluate(fill(tmp_path / "p.gpkg", np.array(NAMES)[truth]), map_file)
    assert evaluate(file, map_file)["estimate"] == expected["estimate"]
    with pytest.raises(InputError, match="has points that are filled in"):
        check_points(map_file, file, overwrite=True)
