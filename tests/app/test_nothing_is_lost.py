import json
import shutil
from contextlib import ExitStack

import numpy as np
import pyogrio
import pytest
import shapely

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.app.sample_file import SampleFile
from rsseg_tf.app.strokes import Drawing, Strokes
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.shapes.database import recover
from tests.app.serving import Server, changed_elsewhere, held
from tests.labelling import GRID, drafted, polygons, shares
from tests.support import read, write
from tests.teaching.conftest import NAMES, SPOTS, land, mark, picture


def strokes_in(file, grid=GRID):
    samples = SampleFile(file, grid, file.with_name("image.tif"), list)
    return samples, Strokes(samples)


def test_a_killed_server_goes_on_and_teach_and_init_read_its_strokes(served, image, tmp_path):
    served.edit("classes/add", class_id="4", name="unpainted")
    served.edit("classes/recolour", class_id="roof", color="#123456")
    served.paint_spots()
    served.process.kill()  # at once after the last answer
    served.process.wait()
    with Server(image, served.out) as again:
        assert again.counts() == {"field": 3, "roof": 3, "water": 2, "unpainted": 0}
        assert again.until()["classes"][1]["color"] == "#123456"
        shown, bounds = again.view(0, 0, 120, 300)
        part, _ = again.view(30, 200, 90, 280)
        with pytest.raises(InputError, match="another process"):
            rsseg_tf.label(image, served.out, port=0, browser=False)
    file = served.out / "samples.gpkg"
    rsseg_tf.teach(image, file, served.out, pretrained=None)
    taught = read(served.out / "map.tif")
    assert (bounds, np.mean(taught == land()) > 0.97) == ([0, 0, 120, 300], True)
    assert np.mean(shown == taught) > 0.9999 and np.array_equal(part, shown[30:90, 200:280])
    found = shares(drafted(image, file, tmp_path, samples=True))
    assert [found[name] / 50 for name in NAMES] == pytest.approx([3, 3, 2], rel=0.1)


def test_what_another_program_saves_meanwhile_is_used_and_never_undone(served):
    first, *_, last = served.paint_spots()
    file = served.out / "samples.gpkg"
    served.until()
    polygons(file, [shapely.Point(270, 90)], ["Water"], field="class", layer="mine", append=True)
    changed_elsewhere(file, "UPDATE strokes SET class = 'yard' WHERE fid = 1")
    assert served.counts() == {"field": 2, "roof": 3, "water": 3, "yard": 1}
    assert "changed since" in served.refusal("undo", edit=first)
    served.edit("classes/rename", class_id="water", name="pond'; DROP TABLE mine; --")
    redo = served.edit("undo", edit=last)
    assert list(served.counts().values()) == [2, 3, 2, 1]
    served.edit("undo", edit=redo)
    served.dab("water", 70, 90)  # from a tab that has not seen the new name
    assert served.counts()["pond'; DROP TABLE mine; --"] == 4
    for route, content, cause in (
        ("classes/add", {"class_id": "5", "name": "ROOF "}, "already"),
        ("classes/add", {"class_id": "5", "name": "x" * 81}, "1 to 80 letters"),
        ("paint", {"class_id": "roof", "points": [[-50, 5]], "radius": 2}, "no part of the image"),
    ):
        assert cause in served.refusal(route, **content)


def test_a_stroke_brings_back_a_class_that_another_tab_has_removed(served):
    served.edit("classes/remove", class_id="water")
    served.dab("water", 70, 30)
    assert served.counts() == {"field": 0, "roof": 0, "water": 1}


def test_a_moved_folder_or_file_takes_no_stroke_until_it_is_back(served, tmp_path):
    served.dab("roof", 24, 30)
    stroke = {"class_id": "field", "points": [[50, 5]], "radius": 4}
    for path in (served.out, served.out / "samples.gpkg"):
        away = path.rename(tmp_path / "away")
        assert "was moved or deleted" in served.refusal("paint", 503, **stroke)
        assert "was moved or deleted" in served.until()["fault"] and not path.exists()
        away.rename(path)
    served.edit("paint", **stroke)
    assert (served.counts(), served.until()["fault"]) == ({"field": 1, "roof": 1, "water": 0}, None)


def test_a_run_remembers_the_file_of_its_strokes(image, tmp_path):
    with Server(image, tmp_path / "run", "--samples", tmp_path / "mine.gpkg") as server:
        server.dab("roof", 24, 30)
    with Server(image, shutil.move(tmp_path / "run", tmp_path / "moved")) as server:
        server.dab("roof", 124, 30)
    assert pyogrio.read_info(tmp_path / "mine.gpkg")["features"] == 2


def test_a_classes_json_of_the_user_s_is_no_concern_of_ours(image, tmp_path):
    (own := tmp_path / "run/classes.json").parent.mkdir()
    own.write_text(text := json.dumps({"classes": ["mine"], "format": 7}))
    with Server(image, own.parent) as server:
        server.dab("roof", 24, 30)
        assert server.counts() == {"roof": 1}
    assert own.read_text() == text


@pytest.mark.parametrize("name", ["a.tif", "b.tif"])
def test_another_picture_never_gets_the_strokes(name, tmp_path):
    first = write(tmp_path / "a.tif", picture(land()), place=None)
    with Server(first, run := tmp_path / "run") as server:
        server.paint_spots()
    other = write(tmp_path / name, picture(land()[::-1, ::-1]), place=None)
    with pytest.raises(InputError, match="on another image"):
        rsseg_tf.label(other, run, port=0, browser=False)
    with pytest.raises(InputError, match="strokes of another picture"):
        rsseg_tf.label(other, run, samples=run / "samples.gpkg", port=0, overwrite=True)
    with Server(other, run, "--overwrite") as server:
        assert server.counts() == {}
    assert pyogrio.read_info(run / "samples_1.gpkg")["features"] == len(SPOTS)


def test_a_geopackage_keeps_its_journal_mode(tmp_path):
    samples, strokes = strokes_in(tmp_path / "s.gpkg")
    strokes.draw("1", [Drawing(shapely.box(4, 4, 8, 8), "roof")], 3)
    with samples.editing():
        assert not (tmp_path / "s.gpkg-wal").exists()
    assert samples.path.read_bytes()[18:20] == b"\1\1"


def test_a_lock_that_begins_during_a_reading_is_no_damage(tmp_path, monkeypatch):
    strokes_in(file := tmp_path / "s.gpkg")[1].draw("1", [Drawing(shapely.box(4, 4, 8, 8), "a")], 3)
    samples, _ = strokes_in(file)
    with ExitStack() as stack:

        def then_locked(*arguments):
            recover(*arguments)
            stack.enter_context(held(file))

        monkeypatch.setattr("rsseg_tf.app.sample_file.recover", then_locked)
        assert samples.read().problem is None
        monkeypatch.undo()
    assert samples.read().annotations.names == ["a"]


def test_a_rename_that_fails_leaves_the_class_as_it_was(served):
    served.dab("roof", 24, 30)
    with held(served.out / "samples.gpkg"):
        error = served.refusal("classes/rename", 503, class_id="roof", name="house")
    assert "another program" in error and served.counts() == {"field": 0, "roof": 1, "water": 0}


@pytest.mark.parametrize("name", ["field", None])
def test_overpainting_leaves_no_hairline_but_a_thin_stroke_survives_a_crossing(name, tmp_path):
    samples, strokes = strokes_in(tmp_path / "s.gpkg")
    line = shapely.LineString([(12, 20), (50, 24)])
    strokes.draw("1", [Drawing(line.buffer(8), "roof")], 4)
    strokes.draw("2", [Drawing(shapely.box(30, 2, 31, 46), "road")], 4)
    strokes.draw("3", [Drawing(shapely.affinity.translate(line, 0.9, 0.7).buffer(8), name)], 4)
    annotations = samples.read().annotations
    assert annotations.names == ["road", *filter(None, [name])]
    assert annotations.shapes[0].area == pytest.approx(44 - 16, abs=0.3)


def test_samples_of_another_format_are_copied_and_stay(image, tmp_path):
    before = (given := mark(tmp_path / "given.geojson", crs="EPSG:4326")).read_bytes()
    with Server(image, tmp_path / "run", "--samples", given) as server:
        server.dab(None, *SPOTS[0])
        assert server.counts() == {"field": 2, "roof": 3, "water": 2}
    assert given.read_bytes() == before


def test_a_users_polygon_is_cut_in_its_own_crs_and_keeps_its_fields(tmp_path):
    file = polygons(
        tmp_path / "s.gpkg", [shapely.box(10, 10, 50, 20)], ["roof"], "EPSG:4326", "class"
    )
    meta, _, shapes, (names,) = pyogrio.raw.read(file)
    file.unlink()
    columns = [names, np.array(["mine"], object)]
    pyogrio.raw.write(
        file, shapes, columns, ["class", "remark"], crs=meta["crs"], geometry_type="Polygon"
    )
    samples, strokes = strokes_in(file)
    strokes.draw("1", [Drawing(shapely.box(28, 0, 32, 30), "road")], 3)
    annotations = samples.read().annotations
    assert annotations.names == ["roof", "roof", "road"]
    assert shapely.area(annotations.shapes) == pytest.approx([180, 180, 120], abs=0.1)
    west, south, _, north = shapely.from_wkb(shapes[0]).bounds
    near = pyogrio.raw.read(file, "s", bbox=(west, south, west + 1e-6, north))
    assert list(near[3][1]) == ["mine"]  # so the spatial index has followed
    strokes.undo("2", "1")
    assert list(pyogrio.raw.read(file, "s")[2]) == list(shapes)


def test_strokes_on_a_plain_picture_lie_where_qgis_shows_it(tmp_path):
    samples, strokes = strokes_in(tmp_path / "s.gpkg", Grid(48, 64))
    for top in (2, 30):
        strokes.draw(str(top), [Drawing(shapely.box(4, top, 8, top + 6), "roof")], 3)
    assert pyogrio.read_bounds(samples.path)[1].T.tolist() == [[4, -8, 8, -2], [4, -36, 8, -30]]
    assert samples.read().annotations.shapes[1].bounds == (4, 30, 8, 36)
