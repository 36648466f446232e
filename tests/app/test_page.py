"""The whole job in Chromium, with the mouse and the keys."""

import math

import numpy as np
import pyogrio
import pytest
import shapely
from playwright.sync_api import expect

import rsseg_tf
from tests.app.browsing import drag, saved, screen_of, with_beacons
from tests.app.serving import Server
from tests.support import read, write
from tests.teaching.conftest import land

HTML = "<img src=x onerror=alert(1)>"
NAMES = ("field", HTML, "water")


def test_the_whole_job(tab, tmp_path):
    truth, file = land(), tmp_path / "run/samples.gpkg"
    with Server(write(tmp_path / "<b>.tif", with_beacons()), tmp_path / "run") as server:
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
        low, high = math.floor(1000 * found["low"]) / 10, math.ceil(1000 * found["high"]) / 10
        assert f"{100 * found['value']:.1f} %\n{low} to {high} %" in estimate.inner_text()
        assert low < 97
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
