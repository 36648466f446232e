"""The results change together, say when they are out of date, and keep their check."""

import shutil
import sqlite3
from contextlib import ExitStack, closing

import numpy as np
import pyogrio
import pytest
import rasterio

import rsseg_tf
from rsseg_tf.app.page_state import page_state
from rsseg_tf.app.session import LabellingSession
from rsseg_tf.app.task import Task
from rsseg_tf.support.findings.finding import keeping_findings
from tests.app.serving import Server, changed_elsewhere, contents, held
from tests.support import ROOT, read, write
from tests.teaching.conftest import NAMES, land, picture


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with Server(write(folder / "image.tif", picture(land())), folder / "run") as server:
        server.paint_spots()
        assert server.map_everything()["mapped"]
    return folder


@pytest.fixture
def reopen(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True, copy_function=shutil.copy)
    return lambda *flags: Server(tmp_path / "image.tif", tmp_path / "run", *flags)


def results(run):
    return {name: own for name, own in contents(run).items() if name != "samples.gpkg"}


@pytest.mark.parametrize("stage", ["mapping", "saving the model", "tracing"])
def test_a_cancelled_map_leaves_the_earlier_results(stage, reopen, tmp_path, monkeypatch):
    def tell(task, label, share=None, told=Task.tell):
        told(task, label, share)
        if label == stage:
            task.stop()

    changed_elsewhere(tmp_path / "run/samples.gpkg", "DELETE FROM strokes WHERE class = 'water'")
    monkeypatch.setattr(Task, "tell", tell)
    with ExitStack() as stack:
        image, options = tmp_path / "image.tif", {"pretrained": None}
        log = stack.enter_context(keeping_findings())
        session = LabellingSession(stack, image, options, tmp_path / "run", None, log)
        before = results(tmp_path / "run")
        session.map_everything()
        session.results.task._thread.join()
        state = page_state(session)
    assert (state["mapped"], state["mapping_problem"]) == (True, None)
    assert "lack your latest" in state["outdated"] and results(tmp_path / "run") == before


def test_edited_results_stay_but_a_style_or_overviews_are_no_edit(reopen, tmp_path):
    run = tmp_path / "run"
    changed_elsewhere(run / "map.gpkg", "UPDATE layer_styles SET styleName = 'mine'")
    with rasterio.open(run / "map.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.build_overviews([2])
    with reopen() as server:
        assert server.until()["outdated"] is None
        server.dab("water", 270, 30)
        assert server.map_everything()["mapping_problem"] is None
        with closing(sqlite3.connect(run / "map.gpkg")) as database:
            assert ("mine",) in database.execute("SELECT styleName FROM layer_styles")
        server.dab("roof", 170, 30)
        before = results(run)
        changed_elsewhere(run / "map.gpkg", "UPDATE map SET class = 'yard' WHERE fid = 1")
        edited = results(run)
        assert "map.gpkg was changed" in server.map_everything()["mapping_problem"]
        assert results(run) == edited != before
    rsseg_tf.teach(tmp_path / "image.tif", run / "samples.gpkg", run, pretrained=None)
    assert results(run)["map.gpkg"] == edited["map.gpkg"]
    with reopen("--overwrite") as server:
        assert not server.until()["mapped"]  # the polygons are not those of the map
        assert server.map_everything()["mapped"]
    assert set(pyogrio.raw.read(run / "map.gpkg", "map")[3][0]) == set(NAMES)


def test_a_geopackage_in_use_holds_back_all_results(reopen, tmp_path, monkeypatch):
    run = tmp_path / "run"
    monkeypatch.setattr("rsseg_tf.vector.shapes.database.WAIT_SECONDS", 0.01)
    changed_elsewhere(run / "samples.gpkg", "DELETE FROM strokes WHERE class = 'water'")
    before = results(run)
    with closing(sqlite3.connect(run / "taught.gpkg", isolation_level=None)) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM taught").fetchone()
        with pytest.raises(rsseg_tf.InputError, match=r"taught\.gpkg: another program"):
            rsseg_tf.teach(tmp_path / "image.tif", run / "samples.gpkg", run, pretrained=None)
    assert results(run) == before
    rsseg_tf.teach(tmp_path / "image.tif", run / "samples.gpkg", run, pretrained=None)
    assert set(pyogrio.raw.read(run / "map.gpkg", "map")[3][0]) == {"field", "roof"}


@pytest.mark.parametrize(
    "flags",
    [("--shrink", 2), ("--area", "500000,5799950,500100,5800000"), ("--bands", "blue,green,red")],
)
def test_other_options_make_the_results_out_of_date(flags, reopen):
    with reopen(*flags) as server:
        assert "other options" in server.until()["outdated"]


def test_a_replaced_image_stops_the_page_and_one_that_is_saved_again_does_not(reopen, tmp_path):
    image = tmp_path / "image.tif"
    with reopen() as server:
        assert server.until()["outdated"] is None
        write(tmp_path / "new.tif", picture(land()[::-1, ::-1])).replace(image)
        state = server.until(lambda state: state["fault"])
        assert "image.tif has changed" in state["fault"] and "has changed" in state["outdated"]
        assert (state["has_map"], state["can_map"]) == (False, False)
        write(tmp_path / "new.tif", picture(land()), compress="lzw").replace(image)
        assert server.until(lambda state: state["has_map"])["outdated"] is None
    write(image, picture(land()[::-1, ::-1]))
    with reopen() as server:
        assert "another image" in server.until()["outdated"]


def test_a_check_survives_all_that_leaves_the_map_s_regions_alone(reopen, tmp_path):
    def answers(count=50):
        sheet = server.tell("check/points", count=count)
        assert (sheet["file"], len(sheet["points"])) == ("check.gpkg", count)
        return [(own["x"], own["y"], own["answer"]) for own in sheet["points"][:50]]

    with reopen() as server:
        for own in server.tell("check/points", count=50)["points"][:20]:
            truth = NAMES[land()[int(own["y"]), int(own["x"])]]
            server.edit("check/answer", file="check.gpkg", point=own["id"], class_id=truth)
        first, accuracy = answers(), server.get("check/scores", file="check.gpkg").json()
        with held(file := server.out / "check.gpkg"):
            server.refusal("check/answer", 503, file="check.gpkg", point=21, class_id="roof")
        server.map_everything()
        assert answers() == first == answers(200)
        server.edit("classes/recolour", class_id="roof", color="#123456")
        server.edit("classes/rename", class_id="field", name="zone")
        assert server.map_everything()["outdated"] is None
        found = rsseg_tf.evaluate(file, server.out / "map.tif")
        assert found["estimate"]["accuracy"] == pytest.approx(accuracy["estimate"]["accuracy"])
        assert (answers(), found["points"]["used"]) == (first, 20)
        server.dab("water", 124, 30, 8)
        server.map_everything()
        assert "a new map" in server.get("check/scores", file="check.gpkg").text
        assert server.tell("check/points", count=50)["file"] == "check_2.gpkg"


def test_a_dab_on_nodata_leaves_the_map(tmp_path):
    pixels = picture(land())
    pixels[:, :20, 280:] = 0
    with Server(write(tmp_path / "i.tif", pixels, nodata=0), tmp_path / "run") as server:
        server.paint_spots()
        before, _ = server.view(0, 0, 120, 300)
        server.dab("cloud", 290, 10)
        assert "cloud lie on nodata" in server.until()["problem"]
        assert np.array_equal(server.view(0, 0, 120, 300)[0], before)


@pytest.mark.parametrize("name", ["labelled", "labelled_picture"])
def test_a_run_of_the_last_release_keeps_its_strokes_classes_and_check(name, tmp_path):
    stored = shutil.copytree(ROOT / "tests/formats/3", tmp_path / "stored")
    image, run = stored / ("image.tif" if name == "labelled" else "picture.tif"), stored / name
    then = read(run / "map.tif")
    with Server(image, run) as server:
        assert server.counts() == {"roof": 3, "ground": 3, "unpainted": 0}
        state = server.until()
        assert (state["classes"][0]["color"], state["mapped"]) == ("#123456", True)
        points = server.tell("check/points", count=60)["points"]
        assert (len(points), sum(bool(own["answer"]) for own in points)) == (60, 7)
        state = server.map_everything()
        assert (state["mapping_problem"], state["outdated"]) == (None, None)
    assert np.mean(read(run / "map.tif") == then) > 0.999


def test_polygons_that_were_edited_under_the_last_release_stay(tmp_path):
    stored = shutil.copytree(ROOT / "tests/formats/3", tmp_path / "stored")
    changed_elsewhere(stored / "labelled/map.gpkg", "DELETE FROM map WHERE fid = 2")
    with Server(stored / "image.tif", stored / "labelled") as server:
        assert "map.gpkg was changed" in server.map_everything()["mapping_problem"]
