import io
import socket
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import rasterio
from PIL import Image

import rsseg_tf
from rsseg_tf.app import image_tiles
from rsseg_tf.app.overlay import of_file
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene
from tests.app.serving import Server
from tests.inference.test_vectorize import write_map
from tests.support import PLACE, read, write
from tests.teaching.conftest import NAMES, land


def test_only_the_page_on_this_machine_is_answered(served):
    get, root, inside = served.session.get, served.root, f"{served.root}/{served.token}"
    sockets = psutil.Process(served.process.pid).net_connections()
    assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}
    assert "default-src 'self'" in get(served.address).headers["content-security-policy"]
    for path in (
        "/",
        "/?token=",
        "/?token=é",
        "/state",
        "/leaflet.js",
        f"/{served.token[:-1]}/state",
    ):
        assert get(root + path).status_code == 403
    stroke = {"id": "1", "class_id": "roof", "points": [[9, 9]], "radius": 3}
    for headers in (
        {"Origin": "http://example.invalid"},
        {"Origin": "null"},
        {"Host": "example.invalid"},
    ):
        assert get(served.address, headers=headers).status_code == 403
        assert (
            served.session.post(f"{inside}/paint", json=stroke, headers=headers).status_code == 403
        )
    assert served.counts()["roof"] == 0
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert served.session.post(f"{inside}/paint", json=stroke, headers=tunnel).ok
    for path in ("run.json", "download/..%2Frun.json", "..%2F..%2Froutes.py", "download/samples"):
        assert get(f"{inside}/{path}").status_code == 404
    for body, status in (
        (b" " * (2**20 + 1), 413),
        (iter([b"{}"]), 411),
        (b"[" * 9999, 400),
        (b"[]", 400),
    ):
        assert served.session.post(f"{inside}/paint", data=body).status_code == status
    assert "points" in served.refusal("paint", points=[[1, 1]] * 10_001)
    status, errors = served.stop()
    assert (status, "Traceback" in errors, served.token in errors) == (0, False, False), errors


def test_a_port_in_use_is_refused_before_anything_is_written(image, tmp_path, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, errors = cli(
            "label", image, "--out", tmp_path / "run", "--port", taken.getsockname()[1]
        )
    assert (status, "--port 0" in errors, (tmp_path / "run").exists()) == (2, True, False)


def test_a_model_to_correct_shows_its_own_map_at_first(run, town, tmp_path):
    image = rsseg_tf.load_dataset(town).split("test")[0].image[0]
    own = read(rsseg_tf.predict(run, image, tmp_path / "map.tif", window=256))
    with Server(image, tmp_path / "run", "--from", run) as server:
        assert np.mean(server.view(0, 0, *own.shape)[0] == own) > 0.98
        first = server.until()["classes"][0]
        assert "being corrected" in server.refusal("classes/rename", class_id=first["id"], name="x")
        state = server.map_everything()  # a map that needs no correction can be taken
        assert (state["mapped"], state["outdated"]) == (True, None)
        assert np.mean(read(server.out / "map.tif") == own) > 0.98
        server.dab(first["name"], 80, 80)
        assert server.until()["has_learnt"]


@pytest.mark.parametrize("overviews", [[], [2, 4, 8]])
def test_pictures_of_every_level_show_the_right_ground_in_the_chosen_bands(
    overviews, tmp_path, monkeypatch
):
    monkeypatch.setattr(image_tiles, "SIDE", 16)
    monkeypatch.setattr(image_tiles, "SECONDS", 0)
    rows, columns = np.indices((256, 208), "uint8")
    file = write(tmp_path / "i.tif", np.stack([rows, columns, rows // 2]), mask=rows < 240)
    with rasterio.open(file, "r+") as raster:
        raster.build_overviews(overviews, rasterio.enums.Resampling.average)
    with ExitStack() as stack:
        reader = SceneReader(stack, Scene("", (file,)), View((("a", "b", "c"),)))
        tiles, waits = image_tiles.ImageTiles(stack, reader), 0
        for level, row, column in ((0, 9, 3), (2, 3, 1), (4, 0, 0)):
            while True:
                try:
                    content, _ = tiles.encoded((1, 0, 0), level, row, column)
                    break
                except image_tiles.TileNotReady:
                    waits += 1
            shown = np.array(Image.open(io.BytesIO(content)).convert("RGBA"), int)
            down, across = (
                np.indices((16, 16)) + 16 * np.reshape([row, column], (2, 1, 1)) + 0.5
            ) * 2**level
            assert np.array_equal(seen := shown[..., 3] > 127, (down < 240) & (across < 208))
            assert np.abs(shown[..., :2] - np.dstack([across, down]))[seen].max() < 4
    assert (waits > 10) == (not overviews)


def test_a_finished_map_serves_a_view_of_any_size(tmp_path):
    labels = np.kron(land(), np.ones((2, 16), "uint8"))
    file = write_map(tmp_path / "map.tif", labels, names=NAMES, **PLACE)
    table, view = ClassTable.from_names(list(NAMES)), Box(0, 1600, 240, 4800)
    picture = Image.open(io.BytesIO(of_file(file, table, view, {"roof": "#010203"}).png))
    assert np.array_equal(picture, labels[::2, 1600::2])
    assert picture.getpalette()[3:6] == [1, 2, 3]
