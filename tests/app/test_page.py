"""The whole job in Chromium, with the mouse and the keys."""

import io
import shutil
from contextlib import ExitStack

import numpy as np
import pyogrio
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import rsseg_tf
from tests.app.serving import Server
from tests.support import CHROMIUM, CHROMIUM_FLAGS, PLACE, read, write
from tests.teaching.conftest import land, picture

HTML = "<img src=x onerror=alert(1)>"
NAMES = ("field", HTML, "water")
BEACONS = {(60, 60): (255, 0, 255), (240, 57): (0, 255, 255)}  # squares of 4 px, by their middles


@pytest.fixture
def tab():
    """Yield a function that opens an address. No page may fail, or ask another host."""
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    faults = []
    with ExitStack() as stack:
        chromium = stack.enter_context(sync_playwright()).chromium
        browser = stack.enter_context(
            chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)
        )
        expect.set_options(timeout=120_000)

        def opened(server):
            page = browser.new_page(viewport={"width": 1100, "height": 640})
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.on(
                "console", lambda own: "Security Policy" in own.text and faults.append(own.text)
            )
            page.on("request", lambda own: server.root in own.url or faults.append(own.url))
            page.goto(server.address)
            expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
            return page

        yield opened
    assert faults == []


def screen_of(page):
    """Return what takes columns and rows to the screen, from where the beacons are seen there."""
    page.mouse.move(5, 5)
    expect(page.locator("#status")).to_be_hidden()
    page.wait_for_timeout(500)  # tiles fade in
    seen = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), int)
    stage = page.locator("#map").bounding_box()  # the edges of letters have any colour
    seen[: int(stage["y"])] = seen[-40:] = seen[:, : int(stage["x"])] = 0
    a, b = (
        np.argwhere(np.abs(seen - own).max(2) < 90).mean(0)[::-1] + 0.5 for own in BEACONS.values()
    )
    first, second = np.array(list(BEACONS))
    zoom = (b - a)[0] / (second - first)[0]
    return lambda column, row: (a + zoom * (np.array([column, row]) - first)).tolist(), zoom


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def saved(page, file):
    """Return the strokes' classes, and their shapes in columns and rows."""
    expect(page.locator("#saved")).to_have_text("Saved")
    page.wait_for_timeout(200)
    *_, shapes, (names,) = pyogrio.raw.read(shutil.copy(file, file.parent.parent / "seen.gpkg"))
    back = (~PLACE["transform"]).to_shapely()
    return list(names), [
        shapely.affinity.affine_transform(s, back) for s in shapely.from_wkb(shapes)
    ]


def test_the_whole_job(tab, tmp_path):
    pixels, truth, file = picture(land()), land(), tmp_path / "run/samples.gpkg"
    for (column, row), colour in BEACONS.items():
        pixels[:, row - 2 : row + 2, column - 2 : column + 2] = np.reshape(colour, (3, 1, 1))
    with Server(write(tmp_path / "<b>.tif", pixels), tmp_path / "run") as server:
        page = tab(server)
        expect(page.locator("h1")).to_have_text("<b>.tif")
        expect(page.locator(".leaflet-control-scale-line")).to_have_text("20 m")
        for name in ("field", "house", "water"):
            page.get_by_label("Name of a new class").fill(name)
            page.keyboard.press("Enter")
        page.get_by_label("Rename house").click()
        page.keyboard.type(HTML)
        page.keyboard.press("Enter")
        expect(page.locator("#classes .name")).to_have_text(list(NAMES))

        near, zoom = screen_of(page)
        page.keyboard.press("1")
        drag(page, near(100, 5), near(160, 5))
        page.mouse.move(*near(150, 60))
        page.mouse.wheel(0, 100)
        far, less = screen_of(page)
        assert less < 0.8 * zoom
        drag(page, far(90, 110), far(200, 110))
        page.keyboard.press("3")
        page.mouse.click(*far(170, 90))
        page.keyboard.press("2")
        page.keyboard.press("p")
        for corner in ((114, 82), (133, 82), (133, 101), (114, 101)):
            page.mouse.click(*far(*corner))
        page.keyboard.press("Enter")
        names, shapes = saved(page, file)
        assert names == ["field", "field", "water", HTML]
        middles = shapely.get_coordinates(shapely.centroid(shapes))
        np.testing.assert_allclose(
            middles, [(130, 5), (145, 110), (170, 90), (123.5, 91.5)], atol=1
        )
        assert shapes[2].area == pytest.approx(np.pi * (8 / less) ** 2, rel=0.1)

        page.keyboard.press("e")
        drag(page, far(145, 100), far(145, 118))
        assert len(saved(page, file)[1][1].geoms) == 2
        for keys, parts in (("Control+z", 1), ("Control+y", 2)):
            page.keyboard.press(keys)
            assert len(saved(page, file)[1][1].geoms) == parts

        expect(page.locator(".map-picture")).to_be_visible()
        page.keyboard.press("h")
        expect(page.locator(".map-picture")).to_be_hidden()
        page.keyboard.press("u")
        expect(page.locator(".map-picture")).to_be_visible()
        page.keyboard.press("n")
        expect(page.locator("#hint")).to_contain_text("wavers between")

        page.get_by_role("button", name="Map everything").click()
        files = {}
        for kind in ("Map", "Polygons", "Model"):
            expect(link := page.get_by_role("link", name=kind)).to_be_visible()
            with page.expect_download() as download:
                link.click()
            files[kind] = tmp_path / download.value.suggested_filename
            download.value.save_as(files[kind])
        mapped = np.array([1, 0, 2])[read(files["Map"])]  # classes are in the order of their names
        assert (accuracy := np.mean(mapped == truth)) > 0.95
        assert set(pyogrio.raw.read(files["Polygons"], "map")[3][0]) == set(NAMES)
        assert rsseg_tf.load_model(files["Model"]).output_shape[-1] == 3

        page.locator("#count").select_option("50")
        page.get_by_role("button", name="Check the map").click()
        expect(page.locator("#check-place")).to_contain_text("Point 1 of 50")
        expect(page.locator(".map-picture")).to_be_hidden()
        points = server.tell("check/points", count=50)["points"]
        assert all(set(own) == {"id", "x", "y", "answer"} and not own["answer"] for own in points)
        for own in points:
            page.keyboard.press("123"[truth[int(own["y"]), int(own["x"])]])
        estimate = page.locator("#accuracy")
        expect(estimate).to_contain_text("from 50 points")
        found = rsseg_tf.evaluate(tmp_path / "run/check.gpkg", files["Map"])["estimate"]["accuracy"]
        assert (
            f"{100 * found['value']:.1f} % ± {100 * found['margin']:.1f}" in estimate.inner_text()
        )
        assert found["value"] == pytest.approx(accuracy, abs=0.1)
        expect(page.locator("#areas td:first-child")).to_have_text(sorted(NAMES))
        assert page.locator("aside img, h1 b").count() == 0

        other = tab(server)
        page.get_by_role("button", name="Back to painting").click()
        for own in (page, other):
            own.get_by_title("water", exact=True).click()
            own.keyboard.press("b")
        for own, place in ((page, (700, 340)), (other, near(270, 30))):
            own.mouse.click(*place)
        for own in (page, other):
            expect(own.get_by_title("water", exact=True)).to_contain_text(
                "3 \N{MULTIPLICATION SIGN}"
            )
            expect(own.locator("#mapping")).to_contain_text("lack your latest changes")
        assert server.stop()[0] == 0
