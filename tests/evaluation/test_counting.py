import json
import re

import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine
from rasterio import warp

import rsseg_tf
from rsseg_tf.errors import InputError
from tests.support import PLACE, moved, noise, write, write_dataset

CLASSES = ["ground", {"name": "tree", "points": True}]
LABEL = {"path": "t/{id}.gpkg", "burn": "tree", "background": "ground", "missing_is_empty": True}
# Columns and rows. Two are found, 1.5 m and 2 m off at 50 cm; one is missed, and two are false.
TRUE, GUESSED = [(10, 10), (30, 10), (50, 40)], [(13, 10), (30, 14), (10, 40), (25, 40)]


def save(path, shapes, place=PLACE, crs=None, layer=None, **fields):
    """Write shapes, or points, that are in the pixels of `place`."""
    shapes = np.array([shapely.Point(s) if isinstance(s, tuple) else s for s in shapes], object)

    def on_ground(xy):
        xy = place["transform"] @ tuple(xy.T)
        return np.column_stack(warp.transform(place["crs"], crs, *xy) if crs else xy)

    path.parent.mkdir(exist_ok=True)
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapely.transform(shapes, on_ground) if place else shapes),
        [np.broadcast_to(np.array(own, object), len(shapes)).copy() for own in fields.values()],
        list(fields),
        layer=layer,
        geometry_type=shapes[0].geom_type if len(shapes) else "Point",
        crs=crs or (place or {}).get("crs"),
    )
    return path


def scene(folder, name="a", true=TRUE, place=PLACE, mask=None):
    write(folder / f"i/{name}.tif", noise(1), place=place, mask=mask)
    write(folder / f"maps/{name}.tif", np.zeros((48, 64), "uint8"), place=place)
    if true:
        save(folder / f"t/{name}.gpkg", true, place)


def dataset(folder, classes=CLASSES, **entry):
    scenes = [{"image": "i/{id}.tif", "label": LABEL} | entry]
    return write_dataset(folder, bands=["a"], classes=classes, scenes=scenes, splits={"test": "*"})


def score(file, objects, **options):
    return rsseg_tf.evaluate(file, file.parent / "maps", objects=objects, **options)


def outcomes(scores):
    return tuple(scores["points"]["tree"][key] for key in ("found", "missed", "false"))


def test_points_are_scored_by_distance_and_have_no_pixel_scores(tmp_path, cli):
    scene(tmp_path)
    scene(tmp_path, "bare", None, moved(1000))
    objects = save(tmp_path / "o.gpkg", [*GUESSED, (1005, 5)], **{"class": "tree"})
    command = "evaluate", dataset(tmp_path), tmp_path / "maps"
    status, _, error = cli(*command)
    assert status and "--objects FILE" in error
    command += ("--objects", objects, "--within", 3)
    result = json.loads(cli(*command, "--json")[1])
    scores = result["points"]["tree"]
    assert scores.pop("intervals")["count_error"] == [2, 2]
    assert scores == pytest.approx(
        {"precision": 2 / 5, "recall": 2 / 3, "f1": 1 / 2, "rmse": (6.25 / 2) ** 0.5}
        | {"true": 3, "predicted": 5, "found": 2, "missed": 1, "false": 3}
        | {"count_error": 2, "relative_count_error": 2 / 3, "within": 3, "unit": "m"}
    )
    assert outcomes(result["scenes"]["bare"]) == (0, 0, 1)
    assert not {"full", "eroded", "areas"} & {*result, *result["scenes"]["a"]}
    text = cli(*command, "--report", tmp_path / "r.html")[1]
    assert "within 3 m" in text and re.search(r"bare[ |]+tree[ |]+0[ |]+1[ |]+\+1", text)
    assert "IoU" not in text + re.sub('"data:.*?"', "", (tmp_path / "r.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("crs", "corner", "steps"),  # of pixels that are half a metre on the ground
    [
        ("EPSG:3857", (1e6, 8_399_738), (0.99749, 0.99916)),  # at 60 degrees north
        ("EPSG:4326", (10, 60), (0.5 / 55_800, 0.5 / 111_412)),
        ("EPSG:2229", (6.5e6, 1.8e6), (1.64042, 1.64042)),
    ],
)
def test_distances_are_metres_on_the_ground(tmp_path, crs, corner, steps):
    place = {"crs": crs, "transform": Affine(steps[0], 0, corner[0], 0, -steps[1], corner[1])}
    scene(tmp_path, place=place)
    objects = save(tmp_path / "o.geojson", GUESSED, place, "EPSG:4326")
    for within, rmse in (2.01, (6.25 / 2) ** 0.5), (1.99, 1.5):
        scores = score(dataset(tmp_path), objects, within=within)["points"]["tree"]
        assert scores["rmse"] == pytest.approx(rmse, 1e-3)


@pytest.mark.parametrize("edge", ["area", "nodata"])
def test_a_pair_across_the_edge_of_the_scored_ground_is_no_error(tmp_path, edge):
    true = [(31, 5), (33, 20), (50, 5), (31, 40), (35, 40)]
    # The last is the partner of a tree outside, so it does not find the one beside that.
    guessed = [(33, 5), (31, 20), (60, 20), (35, 41)]
    mask = np.broadcast_to(np.arange(64) < 32, (48, 64)) if edge == "nodata" else None
    scene(tmp_path, true=true, mask=mask)
    area = save(tmp_path / "area.gpkg", [shapely.box(0, 0, 32, 48)]).name
    file = dataset(tmp_path, **({"area": area} if edge == "area" else {}))
    assert outcomes(score(file, save(tmp_path / "o.gpkg", guessed), within=3)) == (1, 1, 0)


def test_a_pair_across_two_tiles_is_found_once(tmp_path):
    scene(tmp_path, "a", [(63, 10), (63, 30)])
    scene(tmp_path, "b", [(3, 30)], moved(64))
    objects = save(tmp_path / "o.gpkg", [(65, 10), (66, 30)], scene="b")
    result = score(dataset(tmp_path), objects)
    assert [outcomes(own) for own in result["scenes"].values()] == [(1, 1, 0), (1, 0, 0)]


@pytest.mark.filterwarnings("ignore:'crs' was not provided", "ignore:Dataset has no geotransform")
@pytest.mark.parametrize("place", [PLACE, None])
def test_scenes_of_one_place_or_of_none_get_only_their_own_points(tmp_path, place):
    for name in "abc":
        scene(tmp_path, name, place=place)
    objects = save(tmp_path / "o.gpkg", GUESSED, place, scene=["a", "a + b", "b", "b"])
    result = score(dataset(tmp_path), objects)
    assert [outcomes(own) for own in result["scenes"].values()] == [(2, 1, 0), (1, 2, 2), (0, 3, 0)]
    assert result["points"]["tree"]["unit"] == ("m" if place else "px")
    if place is None:
        with pytest.raises(InputError, match="needs a field `scene`"):
            score(dataset(tmp_path), save(tmp_path / "bare.gpkg", GUESSED, None))


def test_other_programs_files(tmp_path):
    scene(tmp_path)
    file, crowns = dataset(tmp_path), shapely.buffer(shapely.points(GUESSED), 3)
    lon_lat = np.column_stack(
        warp.transform(PLACE["crs"], "EPSG:4326", *PLACE["transform"] @ tuple(np.array(GUESSED).T))
    )
    np.savetxt(tmp_path / "table.csv", lon_lat, "%.9f", ",", header="lon,lat", comments="")
    save(tmp_path / "layers.gpkg", TRUE, layer="survey")
    save(tmp_path / "layers.gpkg", GUESSED, layer="model")
    for objects, options in [
        (tmp_path / "table.csv", {}),
        (tmp_path / "layers.gpkg", {"layer": "model"}),
        (save(tmp_path / "crowns.shp", crowns, crs="EPSG:3857", label="Tree"), {}),
        (save(tmp_path / "multi.fgb", [shapely.multipoints(GUESSED)], class_id="0"), {}),
        (save(tmp_path / "o.gpkg", [*GUESSED, TRUE[2]], what=["tree"] * 4 + ["x"]),
         {"field": "what"}),
    ]:  # fmt: skip
        assert outcomes(score(file, objects, **options)) == (2, 1, 2), objects
    assert outcomes(score(file, save(tmp_path / "none.gpkg", []))) == (0, 3, 0)
    for objects, problem in [
        (tmp_path / "layers.gpkg", "pick one with --layer"),
        (save(tmp_path / "far.gpkg", GUESSED, moved(9000)), "none of its 4 object"),
        (save(tmp_path / "cars.gpkg", TRUE, **{"class": ["car", "bus", "car"]}), "--field"),
    ]:
        with pytest.raises(InputError, match=problem):
            score(file, objects)


@pytest.mark.parametrize("name", ["o.gpkg", "o.geojson"])
def test_points_beside_areas_and_outlined_objects(tmp_path, name):
    scene(tmp_path)
    house, mapped = shapely.box(4, 20, 20, 30), np.zeros((48, 64), "uint8")
    mapped[20:30, 4:16] = 2
    write(tmp_path / "maps/a.tif", mapped)
    save(tmp_path / "houses.gpkg", [house])
    label = [{"path": "houses.gpkg", "burn": "house", "background": "ground"}]
    label += [{"path": LABEL["path"], "burn": "tree"}]
    file = dataset(tmp_path, [*CLASSES, {"name": "house", "objects": True}], label=label)
    if name == "o.gpkg":
        save(tmp_path / name, [house], layer="outlines")
        save(tmp_path / name, GUESSED, layer="detections")
    else:
        classes = {"class": ["house", *["tree"] * 4]}
        save(tmp_path / name, [house, *GUESSED], crs="EPSG:4326", **classes)
    result = score(file, tmp_path / name, report=tmp_path / "r.html")
    assert outcomes(result) == (2, 1, 2) and result["objects"]["house"]["f1"] == 1
    assert result["full"]["confusion"] == [[48 * 64 - 160, 0], [40, 120]]
    assert list(result["full"]["classes"]) == list(result["areas"]) == ["ground", "house"]
    with pytest.raises(InputError, match="points or lines of house"):
        score(file, save(tmp_path / "centres.gpkg", [house.centroid], **{"class": "house"}))
    alone = score(file, None)
    assert alone["full"] == result["full"] and "points" not in alone
    assert "unscored-points" in [own["code"] for own in alone["findings"]]


def test_intervals_resample_scenes_and_compare_pairs_them(tmp_path, cli):
    for number in range(10):
        scene(tmp_path, f"s{number}", TRUE[:1], moved(1000 * number))
    file = dataset(tmp_path)
    for name, found in ("maps", 5), ("all", 10):
        for number in range(10):
            place = moved(1000 * number)
            write(tmp_path / f"{name}/s{number}.tif", np.zeros((48, 64), "uint8"), place=place)
        save(tmp_path / name / "objects.gpkg", [(1000 * n + 11, 10) for n in range(found)])
    result = score(file, tmp_path / "maps/objects.gpkg")
    # The trees that are found in a draw are binomial, with 2 and 8 as these quantiles.
    assert result["points"]["tree"]["intervals"]["recall"] == pytest.approx([0.2, 0.8])
    assert result["resampled"] == {"unit": "scenes", "count": 10}
    text = cli("compare", file, tmp_path / "maps", tmp_path / "all")[1]
    assert re.search(r"point_f1[ |]+1.0000[ |]+\+0.3333 \[\+0.1111, \+0.6667\]", text)
    assert "iou" not in text and "within 6 m" in text


def test_one_scene_is_resampled_by_blocks(tmp_path):
    write(tmp_path / "i/a.tif", noise(1, (64, 640)))
    write(tmp_path / "maps/a.tif", np.zeros((64, 640), "uint8"))
    true = [(64 * n + 30, 30) for n in range(10)]
    save(tmp_path / "t/a.gpkg", true)
    result = score(dataset(tmp_path), save(tmp_path / "o.gpkg", true[:5]), blocks=True)
    assert result["resampled"] == {"unit": "blocks", "count": 10}
    assert result["points"]["tree"]["intervals"]["recall"] == pytest.approx([0.2, 0.8])
    assert result["blocks"]["points"]["tree"] == [[1, 0, 0]] * 5 + [[0, 1, 0]] * 5


def test_what_needs_areas_says_so(tmp_path):
    scene(tmp_path)
    file = dataset(tmp_path)
    with pytest.raises(InputError, match="has only points"):
        rsseg_tf.tune_crf(tmp_path, file)
    with pytest.raises(InputError, match="no areas to check"):
        rsseg_tf.check_points(tmp_path / "maps/a.tif", tmp_path / "c.gpkg", classes=file)


def test_an_accuracy_assessment_gives_no_area_for_points(tmp_path):
    scene(tmp_path)
    file, halves = dataset(tmp_path, [*CLASSES, "water"]), np.zeros((48, 64), "uint8")
    halves[:, 40:] = 2
    write(tmp_path / "map.tif", halves)
    checked = save(tmp_path / "c.gpkg", TRUE, **{"class": ["ground", "ground", "water"]})
    estimate = rsseg_tf.evaluate(checked, tmp_path / "map.tif", classes=file)["estimate"]
    assert estimate["mapped_m2"] == {"ground": 480, "water": 288}
