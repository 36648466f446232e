"""From drawn polygons to single objects, on a synthetic estate of terraced houses."""

import json
from itertools import pairwise

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio import features

import rsseg_tf
from rsseg_tf.datasets.instance_boundaries import boundary_pixels
from rsseg_tf.raster.grids.boxes import Box
from tests.support import PLACE, TINY, moved, read, write, write_dataset

SIDE = 160


def write_estate(folder, name, seed):
    """Rows of four houses that touch, and that only a dark seam tells apart."""
    rng, houses = np.random.default_rng(seed), []
    for top in range(6, SIDE - 30, 30):
        edges = rng.integers(4, 40) + np.cumsum([0, *rng.integers(16, 26, 4)])
        houses += [shapely.box(a, top, b, top + 20) for a, b in pairwise(edges)]
    numbers = features.rasterize(zip(houses, range(1, 99), strict=False), (SIDE, SIDE)).astype(int)
    grey = np.where(numbers, np.where(boundary_pixels(numbers, 1), 130, 200), 60)
    place = moved(1000 * seed)
    write(folder / f"{name}.tif", rng.normal(grey, 8, (3, SIDE, SIDE)).astype("uint8"), place=place)
    return shapely.transform(houses, lambda xy: np.column_stack(place["transform"] @ tuple(xy.T)))


@pytest.fixture(scope="module")
def estate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("estate")
    splits = ("train/a", "train/b", "val/c", "test/d", "test/e")
    houses = np.concatenate(
        [write_estate(folder / "images", name, n) for n, name in enumerate(splits)]
    )
    options = {"geometry_type": "Polygon", "crs": PLACE["crs"]}
    pyogrio.raw.write(folder / "house.gpkg", shapely.to_wkb(houses), [], [], **options)
    file = rsseg_tf.init(folder / "images", folder / "house.gpkg", folder / "d.yaml", objects=True)
    settings = TINY | {"steps": 400, "predict": {"window": 96, "margin": 16}}
    return file, rsseg_tf.train(file, "scratch", folder / "run", overrides=settings)


def objects_in(path):
    meta, _, wkb, columns = pyogrio.raw.read(path, layer=0)
    return shapely.from_wkb(wkb), dict(zip(meta["fields"], columns, strict=True))


def test_houses_that_touch_are_counted_one_by_one(estate, tmp_path, cli):
    (file, run), maps, out = estate, tmp_path / "maps", tmp_path / "houses.gpkg"
    assert cli("predict", run, file, "--out", maps)[0] == 0
    plain = {path.name: read(path) for path in maps.glob("*.tif")}
    assert cli("predict", run, file, "--out", maps, "--objects", out, "--regularize")[0] == 0
    assert all(np.array_equal(read(maps / name), labels) for name, labels in plain.items())
    assert {int(value) for labels in plain.values() for value in np.unique(labels)} == {0, 1}
    shapes, fields = objects_in(out)
    assert (
        37 <= len(shapes) <= 41
        and len(set(fields["scene"])) == 2
        and min(fields["confidence"]) > 0.8
    )
    np.testing.assert_allclose(fields["area"], shapely.area(shapes))
    assert np.median(shapely.get_num_coordinates(shapes)) <= 7
    assert shapely.union_all(shapes).area == pytest.approx(fields["area"].sum())

    report = ("--report", tmp_path / "report.html")
    scores = json.loads(cli("evaluate", file, maps, "--objects", out, "--json", *report)[1])
    ((name, own),) = scores["objects"].items()
    assert own["f1"] > 0.9 and own["true"] == 40 and set(fields["class"]) == {name}
    assert scores["areas"][name]["true"] == scores["full"]["classes"][name]["pixels"] / 4
    assert rsseg_tf.evaluate(file, maps)["objects"][name]["merged"] > 20
    assert cli("predict", run, file, "--out", maps, "--objects", out)[0] == 2


def test_sixteen_tiles_give_the_map_and_the_objects_of_the_whole(estate, tmp_path):
    file, run = estate
    image, place = file.parent / "images/test/d.tif", moved(3000)
    for n, box in enumerate(Box(0, 0, SIDE, SIDE).blocks(41, 43)):
        order = [2, 0, 1] if n == 5 else [0, 1, 2]
        names = {"descriptions": [("red", "green", "blue")[index] for index in order]}
        own = moved(3000 + box.left, box.top)
        write(
            tmp_path / f"tiles/{15 - n}.tif",
            read(image)[order][:, *box.slices],
            place=own,
            says=names,
        )
    for name, source in (("whole", image), ("joined", tmp_path / "tiles")):
        out = tmp_path / f"{name}.tif"
        rsseg_tf.predict(
            run, source, out, objects=out.with_suffix(".gpkg"), mosaic=name == "joined"
        )
    np.testing.assert_array_equal(read(tmp_path / "joined.tif"), read(tmp_path / "whole.tif"))
    with rasterio.open(tmp_path / "joined.tif") as joined:
        assert joined.transform == place["transform"]
    whole, joined = (objects_in(tmp_path / f"{name}.gpkg")[0] for name in ("whole", "joined"))
    assert len(whole) == len(joined) > 16 and shapely.equals(whole, joined).all()

    apart = tmp_path / "apart.gpkg"
    maps = rsseg_tf.predict(run, tmp_path / "tiles", tmp_path / "maps", objects=apart)
    shapes, fields = objects_in(apart)
    common = shapely.area(shapely.intersection(whole[:, None], shapes))
    found = (common / shapely.area(shapely.union(whole[:, None], shapes))).max(1) > 0.7
    assert len(maps) == 16 and len(shapes) == pytest.approx(len(whole), abs=2)
    assert found.mean() > 0.8 and any(" + " in name for name in fields["scene"])

    (tmp_path / "tiles/15.tif").unlink()
    holed = read(rsseg_tf.predict(run, tmp_path / "tiles", tmp_path / "holed.tif", mosaic=True))
    assert (holed[:41, :43] == 255).all() and (holed == 255).sum() == 41 * 43
    write(tmp_path / "tiles/odd.tif", read(image), place=moved(3000, zoom=1.05))
    with pytest.raises(rsseg_tf.InputError, match=r"odd\.tif: its pixels do not line up"):
        rsseg_tf.predict(run, tmp_path / "tiles", tmp_path / "odd.tif", mosaic=True)


def test_every_way_of_running_it_gives_the_same_objects(estate, tmp_path):
    file, run = estate
    image, found = file.parent / "images/test/d.tif", []
    for n, options in enumerate([{"engine": "tensorflow"}, {"tta": True}, {"refine": "crf"}]):
        rsseg_tf.predict(
            run, image, tmp_path / f"{n}.tif", objects=tmp_path / f"{n}.geojson", **options
        )
        found.append(len(objects_in(tmp_path / f"{n}.geojson")[0]))
    assert found == pytest.approx([20] * 3, abs=2)


def test_unsure_objects_are_left_out_and_counted(estate, tmp_path, cli):
    file, run = estate
    out = tmp_path / "o.gpkg"
    command = ("predict", run, file, "--out", tmp_path / "maps", "--objects", out, "--overwrite")
    assert cli(*command, "--min-confidence", 0)[0] == 0
    every = np.sort(objects_in(out)[1]["confidence"])
    for least in (every[len(every) // 2], 1):
        errors = cli(*command, "--min-confidence", least, "--regularize")[2]
        assert sorted(objects_in(out)[1]["confidence"]) == list(every[every >= least])
        assert f"and {(every < least).sum()} more under it" in errors
    assert "from 0 to 1; got 70" in cli(*command, "--min-confidence", 70)[2]


def test_a_model_without_objects_says_how_to_get_them(run, town, tmp_path, cli):
    flags = ("--out", tmp_path / "maps", "--objects", tmp_path / "o.gpkg")
    status, _, errors = cli("predict", run, town, *flags)
    assert status == 2 and "`objects: true`" in errors and not list(tmp_path.iterdir())


def test_the_papers_recipes_learn_no_rims(estate):
    from rsseg_tf.training.plan import make_plan

    recipe = rsseg_tf.load_recipe("dual_path", {"tile": 64})
    plan = make_plan(rsseg_tf.load_dataset(estate[0]), recipe)
    assert plan.metadata.rim == 0 and plan.network.output_shape[-1] == 2


@pytest.mark.parametrize("place", [{}, {"transform": Affine(2, 0, 10, 0, -2, 900)}])
def test_a_stated_pixel_size_reaches_every_area(estate, tmp_path, place):
    (file, run), maps, out = estate, tmp_path / "maps", tmp_path / "houses.gpkg"
    with rasterio.open(file.parent / "images/test/d.tif") as raster:
        image = write(tmp_path / "d.tif", raster.read(), place=place)
    made, odds, refined = maps / "d.tif", tmp_path / "odds.tif", tmp_path / "refined.tif"
    rsseg_tf.predict(run, image, made, pixel_size=0.5, objects=out, probabilities=odds)
    rsseg_tf.refine(image, odds, refined)
    shapes, fields = objects_in(out)
    pixel = abs(place["transform"].determinant) if place else 1
    np.testing.assert_allclose(fields["area"], shapely.area(shapes) / pixel * 0.25)
    for own in (made, refined):
        areas = objects_in(rsseg_tf.vectorize(own, own.with_suffix(".gpkg")))[1]["area"]
        assert areas.sum() == SIDE**2 * 0.25

    # The objects are their own truth, in a dataset that does not state the size again.
    classes = [{"name": "background"}, {"name": "object", "objects": True}]
    label = {"path": out.name, "field": "class", "background": "background"}
    scenes = [{"id": "d", "image": image.name, "label": label}]
    dataset = write_dataset(
        tmp_path,
        bands=["red", "green", "blue"],
        classes=classes,
        scenes=scenes,
        splits={"test": "*"},
    )
    scores = rsseg_tf.evaluate(dataset, maps, objects=out)
    assert scores["objects"]["object"]["f1"] == 1
    assert scores["areas"]["object"]["true"] == fields["area"].sum()
