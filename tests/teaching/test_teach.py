"""Without DINOv2, which these plain colours do not need. `test_taught_model.py` has it."""

import json
import signal

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.teaching.features.store import FeatureStore
from tests.labelling import GRID, polygons
from tests.support import finish, read, start, wait_until, write
from tests.teaching.conftest import NAMES, SPOTS, land, mark, picture


def teach(image, samples, **options):
    return rsseg_tf.teach(image, samples, image.parent / "run", **{"pretrained": None} | options)


def record(run):
    return json.loads((run / "run.json").read_text())["taught"]


def suggested(run):
    points = shapely.from_wkb(pyogrio.raw.read(run / "next.gpkg", layer=0)[2])
    return GRID.to_pixels(shapely.get_coordinates(points))


@pytest.fixture
def computed(monkeypatch, tmp_path):
    """Counts the windows whose features are computed, from an empty cache."""
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "cache"))
    stores, begin = [], FeatureStore.__init__
    monkeypatch.setattr(FeatureStore, "__init__", lambda s, *a: (stores.append(s), begin(s, *a))[1])
    return lambda: stores[-1].computed


def test_a_few_points_map_the_image_and_a_later_round_computes_no_features(
    image, samples, cli, computed
):
    run = image.parent / "run"
    command = ("teach", image, samples, "--out", run, "--pretrained", "none")
    status, out, errors = cli(*command)
    assert (status, out.strip()) == (0, str(run))
    assert "samples: field 3, roof 3, water 2" in errors
    assert np.mean((first := read(run / "map.tif")) == land()) > 0.98
    assert computed() == 2

    mark(
        samples,
        [*SPOTS, (270, 30), (270, 90)],
        [*map(NAMES.__getitem__, [0, 0, 0, 1, 1, 1, 0, 0, 0, 0])],
    )
    errors = cli(*command)[2]
    assert computed() == 0
    assert np.array_equal(np.unique(second := read(run / "map.tif")), [0, 1])
    assert f"{np.mean(first != second):.1%} of the map changed" in errors
    rsseg_tf.predict(run, image, image.parent / "again.tif", engine="tensorflow")
    assert np.mean(read(image.parent / "again.tif") == second) > 0.9995


def test_lines_and_polygons_teach_too_and_other_ground_is_no_class(image, tmp_path):
    shapes = [shapely.LineString([(5, 5), (290, 8)]), shapely.box(13, 20, 35, 43)]
    shapes += [
        shapely.MultiPoint([(70, 30), (170, 30)]),
        shapely.Point(9, 9),
        shapely.Point(900, 9),
    ]
    file = polygons(tmp_path / "s.geojson", shapes, [*NAMES, None, "roof"], "EPSG:4326")
    run = teach(image, file)
    assert np.mean(read(run / "map.tif") == land()) > 0.96
    assert [own["samples"] for own in record(run)["classes"].values()] == [1, 1, 1]


def test_a_height_tells_apart_what_colours_cannot(tmp_path):
    truth = land() % 2
    image = write(tmp_path / "image.tif", picture(0 * truth))
    ndsm = write(tmp_path / "ndsm.tif", truth.astype("float32") * 6)
    run = teach(image, mark(tmp_path / "s.gpkg", SPOTS[:6]), ndsm=ndsm)
    assert np.mean(read(run / "map.tif") == truth) > 0.98
    with pytest.raises(InputError, match="the model needs its ndsm"):
        rsseg_tf.predict(run, image, tmp_path / "map.tif")


def test_a_wrong_sample_is_named_and_does_not_wreck_the_map(image, samples, capsys):
    right = [(x + shift, y) for x, y in [(50, 5), (24, 30), (70, 30)] for shift in (0, 100, 200)]
    right += [(x, y + 60) for x, y in right]
    names = [NAMES[land()[row, column]] for column, row in right]
    assert record(teach(image, mark(samples, right, names)))["contradicting"] == {}
    run = teach(image, mark(samples, [*right, (222, 38)], [*names, "water"]))
    assert record(run)["contradicting"] == {"19": "roof"}
    assert "19 (water, looks like roof)" in capsys.readouterr().err
    assert np.mean(read(run / "map.tif") == land()) > 0.95


def test_the_first_suggestion_is_on_ground_unlike_any_sample(tmp_path, samples):
    pixels = picture(land())
    pixels[:, 48:72, 120:200] = np.array([230, 230, 40])[:, None, None]
    run = teach(write(tmp_path / "image.tif", pixels), samples, suggest=6)
    (column, row), *_ = places = suggested(run)
    assert (120 < column < 200, 48 < row < 72, len(places)) == (True, True, 6)
    on_it = (np.abs(places - (160, 60)) < (32, 6)).all(1)
    assert on_it.sum() <= 2
    assert "layer_styles" in pyogrio.list_layers(run / "next.gpkg")


def test_an_area_and_nodata_are_neither_mapped_nor_suggested(tmp_path, samples, capsys):
    pixels = picture(land())
    pixels[:, :, 280:] = 0
    area = polygons(tmp_path / "area.gpkg", [shapely.box(100, 0, 300, 120)], ["all"])
    run = teach(write(tmp_path / "image.tif", pixels, nodata=0), samples, area=area)
    assert np.flatnonzero((read(run / "map.tif") != 255).any(0))[[0, -1]].tolist() == [100, 279]
    assert (np.abs(suggested(run)[:, 0] - 190) < 90).all()
    assert "1 sample(s) lie on the image's nodata" in capsys.readouterr().err


def test_bad_samples_get_a_message_and_the_last_run_stays(image, samples, town, tmp_path):
    run = teach(image, samples)
    before = {file.name: file.read_bytes() for file in run.iterdir()}
    whole = mark(tmp_path / "whole.geojson").read_bytes()
    (tmp_path / "half.geojson").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "half.gpkg").write_bytes(samples.read_bytes()[:40_000])
    slip = ["field"] * 3 + ["roof", "roof", "roof", "water", "watter"]
    for file, cause in {
        mark(tmp_path / "one.gpkg", SPOTS[:3]): "one class only, field",
        mark(tmp_path / "far.gpkg", [(900, 9), (990, 9)], ["a", "b"]): "none of its 2 shape",
        mark(
            tmp_path / "slip.gpkg", SPOTS, slip
        ): r"'watter' \(sample 8\) looks like a slip for 'water'",
        tmp_path / "half.geojson": "not a vector file that opens",
        tmp_path / "half.gpkg": "not a vector file that opens|damaged",
        tmp_path / "none.gpkg": "no such file",
        run / "taught.gpkg": "is an input",
    }.items():
        with pytest.raises(InputError, match=f"{file.name}.*({cause})"):
            teach(image, file)
    with pytest.raises(InputError, match="was taught on another image"):
        teach(write(tmp_path / "other.tif", picture(land())), samples)
    with pytest.raises(InputError, match="is a run of `teach`"):
        rsseg_tf.train(town, "lite", run, overwrite=True)
    assert {file.name: file.read_bytes() for file in run.iterdir()} == before
    assert (
        "watter" in record(teach(image, tmp_path / "slip.gpkg", new_classes=["watter"]))["classes"]
    )


def test_a_trained_run_is_never_replaced(run, image, samples):
    with pytest.raises(InputError, match="not from `teach`"):
        rsseg_tf.teach(image, samples, run, pretrained=None, overwrite=True)


def test_without_the_weights_it_goes_on_and_says_so(image, samples, monkeypatch, capsys):
    def refuse(*_, **__):
        raise Unavailable("the hub does not answer")

    monkeypatch.setattr("rsseg_tf.published.sources.weights_file", refuse)
    monkeypatch.setenv("RSSEG_TF_CACHE", str(image.parent / "cache"))
    run = teach(image, samples, pretrained="published")
    assert capsys.readouterr().err.count("dinov2_small could not be had") == 2
    assert "the hub does not answer" in record(run)["fallback"]
    with pytest.raises(InputError, match="the hub does not answer"):
        teach(image, samples, pretrained="hf://facebook/dinov2-small")


def test_a_large_image_is_looked_at_only_here_and_there(tmp_path, samples, monkeypatch, computed):
    for name, value in {
        "features.windows.ALL_OF": 3, "features.windows.SURVEYED": 3, "teach.WHOLE_WINDOWS": 10,
    }.items():  # fmt: skip
        monkeypatch.setattr(f"rsseg_tf.teaching.{name}", value)
    monkeypatch.setattr("rsseg_tf.support.feature_cache.DISK_BYTES", 150_000)
    image = write(tmp_path / "image.tif", picture(truth := land((900, 900))))
    part = read((run := teach(image, samples)) / "map.tif")
    assert 3 <= computed() <= 5
    assert (record(run)["mapped"], part[30, 24]) == ("in part", 1)
    assert 0.1 < np.mean(part != 255) < 0.35
    whole = read(teach(image, samples, whole=True) / "map.tif")
    assert np.array_equal(whole[part != 255], part[part != 255])
    assert np.mean(whole == truth) > 0.98
    (kept,) = (own.size for own in rsseg_tf.cache() if own.kind == "features")
    assert 100_000 < kept <= 150_000


def test_watching_follows_each_save_and_outlives_a_bad_one(image, samples):
    run = image.parent / "run"
    process = start("teach", image, samples, "--out", run, "--pretrained", "none", "--watch")

    def said(text):
        while text not in (line := process.stderr.readline()):
            assert line

    said("waiting for the next save")
    samples.write_bytes(samples.read_bytes()[:30_000])
    said("the last good run stays")
    assert list(record(run)["classes"]) == list(NAMES)
    mark(image.parent / "new.gpkg", SPOTS[:6]).replace(samples)
    wait_until(lambda: record(run)["changed"], process)
    assert np.unique(read(run / "map.tif")).tolist() == [0, 1]
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 0


def test_points_that_taught_the_model_stop_the_scoring_of_its_map(image, samples, tmp_path):
    run = teach(image, samples)
    elsewhere = rsseg_tf.predict(run, image, tmp_path / "maps/map.tif", engine="tensorflow")
    points = mark(tmp_path / "points.gpkg", [*SPOTS[2:5], (5, 100), (270, 90)])
    for file in (run / "map.tif", elsewhere):
        with pytest.raises(InputError, match=r"3 point\(s\) were used to teach"):
            rsseg_tf.evaluate(points, file)
        result = rsseg_tf.evaluate(points, file, silence=["biased-points"])
        assert result["points"]["used_to_teach"] == 3


def test_a_map_that_the_user_edited_or_put_there_stays(image, samples):
    run = teach(image, samples)
    with rasterio.open(run / "map.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(np.full((1, 2, 2), 2, "uint8"), window=((0, 2), (0, 2)))
    for _ in ("edited", "put there"):
        before = {file.name: file.read_bytes() for file in run.iterdir()}
        with pytest.raises(InputError, match=r"map\.tif: was changed or put there"):
            teach(image, mark(samples, SPOTS[:6]))
        assert {file.name: file.read_bytes() for file in run.iterdir()} == before
        write(run / "map.tif", land())
    assert np.unique(read(teach(image, samples, overwrite=True) / "map.tif")).tolist() == [0, 1]


def test_beyond_the_limit_of_spots_the_whole_file_is_learnt_from(tmp_path, monkeypatch, capsys):
    """The classes look different in the top half, and the samples come row by row."""
    monkeypatch.setattr("rsseg_tf.teaching.learning.patch_samples.MOST", 120)
    pixels = picture(truth := land((240, 200)))
    pixels[:, :120] = picture((truth[:120] + 1) % 3) // 2
    image = write(tmp_path / "image.tif", pixels)
    spots = [(column, row) for row in range(2, 240, 6) for column in range(2, 200, 6)]
    names = [NAMES[truth[row, column]] for column, row in spots]
    run = teach(image, mark(tmp_path / "s.gpkg", spots, names))
    assert np.mean(read(run / "map.tif") == truth) > 0.95
    errors = capsys.readouterr().err
    assert f"120 of its {len(spots)} samples" in errors and "nodata" not in errors


def test_no_place_is_suggested_at_the_image_s_edge(image, samples):
    places = suggested(teach(image, samples))
    assert len(places) == 10 and (np.abs(places - (150, 60)) < (150 - 24, 60 - 24)).all()


def test_a_source_that_was_only_saved_again_is_the_same(image, samples, tmp_path):
    source = teach(image, samples)
    run = rsseg_tf.teach(image, samples, tmp_path / "next", from_model=source, pretrained=None)
    rsseg_tf.load_model(source).save(source / "again.keras")
    rsseg_tf.teach(image, samples, run, from_model=source / "again.keras", pretrained=None)
    teach(image, mark(tmp_path / "fewer.gpkg", SPOTS[1:]))
    with pytest.raises(InputError, match="with another --from"):
        rsseg_tf.teach(image, samples, run, from_model=source, pretrained=None)
