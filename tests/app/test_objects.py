"""From a box to downloaded objects, in Chromium, with the published weights of SAM."""

import os
import sys

import numpy as np
import pyogrio
import pytest
import shapely
from playwright.sync_api import expect

from tests.app.browsing import drag, saved, screen_of, with_beacons
from tests.app.serving import Server
from tests.app.test_shapes import ROOFS
from tests.labelling import GRID
from tests.support import write
from tests.teaching.conftest import SPOTS

ROOF = "<i>roof</i>"
OFFLINE = """
from rsseg_tf.published import files, hub

def refuse(*_, **__):
    raise hub.Unavailable("no route")

files.hub_file = refuse
from rsseg_tf.cli import main
main()
"""


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "image.tif", with_beacons())


def paint_the_rest(server):
    server.edit("classes/add", class_id="roof", name=ROOF)
    for spot in (*SPOTS[:3], *SPOTS[6:]):
        server.dab("other", *spot)


def matches(shapes, roofs):
    """Return the number of the roof that each shape outlines, if it does."""
    a, b = np.array(shapes)[:, None], np.array(roofs)
    iou = shapely.area(shapely.intersection(a, b)) / shapely.area(shapely.union(a, b))
    return [int(row.argmax()) if row.max() > 0.8 else None for row in iou]


def test_from_a_box_to_downloaded_objects(tab, image, tmp_path):
    file = tmp_path / "run/samples.gpkg"
    with Server(image, file.parent) as server:
        paint_the_rest(server)
        page = tab(server)
        at, _ = screen_of(page)
        prompt, counts = page.locator("#prompt"), page.locator("#counts")
        page.keyboard.press("o")
        drag(page, at(109, 16), at(139, 47))
        expect(prompt).to_contain_text("Click outside the outline")
        with page.expect_request("**/outline") as asked:
            page.mouse.click(*at(134, 42))
        assert np.allclose(asked.value.post_data_json["negative"], [(134, 42)], atol=1)
        page.keyboard.press("Control+z")
        page.get_by_role("button", name="Accept").click()
        expect(prompt).to_contain_text("Drag a box")
        page.mouse.click(*at(24, 90))
        page.keyboard.press("Enter")  # before the outline is there
        expect(prompt).to_contain_text("Drag a box")
        names, shapes = saved(page, file, "outlines")
        assert (names, matches(shapes, ROOFS)) == ([ROOF] * 2, [1, 3])
        for keys, count in (("Control+z", 1), ("Control+y", 2)):
            page.keyboard.press(keys)
            assert len(saved(page, file, "outlines")[0]) == count

        page.get_by_label(f"Single objects of {ROOF}").click()
        expect(page.locator("#searched")).to_have_text("In the whole image.")
        expect(counts).to_have_text(f"6{ROOF}2 yours, 4 found")
        page.keyboard.press("s")
        page.mouse.click(*at(24, 30))
        expect(prompt).to_contain_text(f"Is this one whole “{ROOF}”?")
        page.keyboard.press("x")
        assert matches(saved(page, file, "rejected_objects")[1], ROOFS) == [0]
        expect(counts).not_to_contain_text("4 found")
        page.keyboard.press("Control+z")
        expect(counts).to_contain_text("4 found")

        page.keyboard.press("f")
        drag(page, at(2, 2), at(150, 118))
        expect(prompt).to_contain_text("This accepts the 2 objects")
        page.keyboard.press("Enter")
        assert sorted(matches(saved(page, file, "accepted_objects")[1], ROOFS)) == [0, 4]
        expect(page.locator("#dataset")).to_contain_text("has 4 objects. To train")
        expect(page.locator("#dataset code")).to_contain_text("rsseg-tf train dataset.yaml")

        page.get_by_role("button", name="Map everything").click()
        expect(link := page.get_by_role("link", name="Objects")).to_be_visible()
        with page.expect_download() as download:
            link.click()
        download.value.save_as(objects := tmp_path / "objects.gpkg")
        _, _, shapes, (names,) = pyogrio.raw.read(objects, "objects", columns=["class"])
        shapes = shapely.transform(shapely.from_wkb(shapes), GRID.to_pixels)
        assert (set(names), sorted(matches(shapes, ROOFS))) == ({ROOF}, list(range(6)))

        page.reload()
        expect(counts).to_have_text(f"6{ROOF}4 yours, 2 found")
        page.keyboard.press("a")
        expect(prompt).to_contain_text("Is this one whole")
        page.keyboard.press("Enter")
        expect(counts).to_contain_text("5 yours")
        expect(page.locator("#mapping")).to_contain_text("lack your latest changes")
        assert str(tmp_path) not in page.locator("body").text_content()


def test_without_the_weights_the_tool_says_how_to_get_them(tab, image, tmp_path):
    env = os.environ | {"RSSEG_TF_CACHE": str(tmp_path / "cache")}
    with Server(
        image, tmp_path / "run", program=[sys.executable, "-c", OFFLINE], env=env
    ) as server:
        paint_the_rest(server)
        page = tab(server)
        at, _ = screen_of(page)
        page.keyboard.press("o")
        expect(page.locator("#no-outliner")).to_contain_text("rsseg-tf weights sam2_tiny")
        page.keyboard.press("p")
        page.get_by_label(f"Single objects of {ROOF}").click()
        for corner in ROOFS[1].exterior.coords:
            page.mouse.click(*at(*corner))
        assert matches(saved(page, server.out / "samples.gpkg", "outlines")[1], ROOFS) == [1]
        expect(page.locator("#hint")).to_contain_text("No objects can be found")
        state = server.map_everything()
        assert (state["mapped"], state["object_count"], state["outdated"]) == (True, None, None)
