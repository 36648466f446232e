"""A stop on the page, in Chromium."""

import json

import numpy as np
from playwright.sync_api import expect

from rsseg_tf.raster.maps.writer import record_of
from tests.app.serving import Server
from tests.support import write
from tests.teaching.conftest import NAMES, land

HTML = "<img src=x onerror=alert(1)>.tif"


def test_a_stop_waits_for_its_answer_which_the_run_keeps(tab, image, tmp_path):
    height = write(tmp_path / HTML, np.float32(land() == 1)[:, :150])
    out = tmp_path / "run"
    with Server(image, out, "--ndsm", height) as server:
        page = tab(server)
        expect(page.locator("#stops")).to_contain_text(f"{HTML}: ndsm is missing")
        expect(page.locator("#hint")).to_contain_text("Nothing is learnt or mapped")
        for name in NAMES:
            server.edit("classes/add", class_id=name, name=name)
        server.paint_spots()
        assert not server.map_everything()["mapped"] and not (out / "map.tif").exists()
        server.tell("silence", code="band-guess")  # which was not asked

        page.get_by_role("button", name="I have checked; go on").click()
        expect(page.locator("#stops")).to_be_hidden()
        expect(page.locator("#warnings")).to_contain_text("You have checked this")
        record = json.loads((out / "run.json").read_text())
        assert record["taught"]["page"]["silence"] == ["missing-values"]
        assert [own["code"] for own in record["findings"] if own["silenced"]] == ["missing-values"]
        page.close()
    with Server(image, out, "--ndsm", height) as server:
        assert server.until()["stops"] == [] and server.map_everything()["mapped"]
    assert [own["code"] for own in record_of(out / "map.tif")["silenced"]] == ["missing-values"]
