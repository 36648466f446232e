import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.app.sample_file import SampleFile
from rsseg_tf.raster.grids.grid import Grid
from tests.app.serving import Server
from tests.labelling import GRID, drafted, polygons, shares
from tests.support import read
from tests.teaching.conftest import NAMES, SPOTS, land, mark


def paint_spots(server):
    return [server.dab(NAMES[land()[row, column]], column, row) for column, row in SPOTS]


def test_a_killed_server_goes_on_and_teach_and_init_read_its_strokes(served, image, tmp_path):
    served.tell("classes/add", name="unpainted")
    served.tell("classes/recolour", name="roof", color="#123456")
    paint_spots(served)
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
    first, *_, last = paint_spots(served)
    file = served.out / "samples.gpkg"
    served.until()
    polygons(file, [shapely.Point(270, 90)], ["Water"], field="class", layer="mine", append=True)
    with closing(sqlite3.connect(file)) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda _: 0)
        database.execute("UPDATE strokes SET class = 'yard' WHERE fid = 1")
    assert served.counts() == {"field": 2, "roof": 3, "water": 3, "yard": 1}
    assert "changed since" in served.post("take-back", edit=first).json()["error"]
    served.tell("classes/rename", name="water", new="pond'; DROP TABLE mine; --")
    redo = served.tell("take-back", edit=last)
    assert list(served.counts().values()) == [2, 3, 2, 1]
    served.tell("take-back", edit=redo)
    assert served.counts()["pond'; DROP TABLE mine; --"] == 3
    for route, content, cause in (
        ("classes/remove", {"name": "roof"}, "has strokes"),
        ("classes/add", {"name": "ROOF "}, "already"),
        ("classes/add", {"name": "x" * 81}, "1 to 80 letters"),
        ("paint", {"name": "water", "points": [[5, 5]], "radius": 2}, "another tab"),
        ("paint", {"name": "roof", "points": [[-50, 5]], "radius": 2}, "no part of the image"),
    ):
        assert cause in served.post(route, **content).json()["error"]


def test_a_cancelled_map_leaves_no_result_and_the_strokes(served):
    paint_spots(served)
    served.tell("map")
    served.tell("cancel")
    state = served.until(lambda state: not state["mapping"])
    assert (state["mapped"], state["mapping_problem"]) == (False, None)
    assert served.get("download/map").status_code == 400
    assert sum(served.counts().values()) == len(SPOTS)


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
    samples = SampleFile(file, GRID, tmp_path / "i.tif", len)
    edit = samples.paint(shapely.box(28, 0, 32, 30), "road")
    marks = samples.read().marks
    assert marks.names == ["roof", "roof", "road"]
    assert shapely.area(marks.shapes) == pytest.approx([180, 180, 120], abs=0.1)
    west, south, _, north = shapely.from_wkb(shapes[0]).bounds
    near = pyogrio.raw.read(file, "s", bbox=(west, south, west + 1e-6, north))
    assert list(near[3][1]) == ["mine"]  # so the spatial index has followed
    samples.take_back(edit)
    assert list(pyogrio.raw.read(file, "s")[2]) == list(shapes)


def test_strokes_on_a_plain_picture_lie_where_qgis_shows_it(tmp_path):
    samples = SampleFile(tmp_path / "s.gpkg", Grid(48, 64), tmp_path / "i.png", len)
    for top in (2, 30):
        samples.paint(shapely.box(4, top, 8, top + 6), "roof")
    assert pyogrio.read_bounds(samples.path)[1].T.tolist() == [[4, -8, 8, -2], [4, -36, 8, -30]]
    assert samples.read().marks.shapes[1].bounds == (4, 30, 8, 36)
