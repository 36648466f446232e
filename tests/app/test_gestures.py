"""Ordinary gestures and ordinary faults, in Chromium."""

import io

import numpy as np
import pyogrio
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect

from tests.app.browsing import drag, saved, screen_of, with_beacons
from tests.app.serving import Server, changed_elsewhere, held
from tests.support import write


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "image.tif", with_beacons())


def test_a_stroke_waits_out_every_fault_and_is_stored_once(served, tab):
    page, file = tab(served), served.out / "samples.gpkg"
    at, _ = screen_of(page)
    page.get_by_label("Rename field").click()
    page.keyboard.type("meadow")
    page.mouse.click(*at(50, 10))  # which also ends the renaming
    assert saved(page, file)[0] == ["meadow"]

    with held(file):
        page.mouse.click(*at(90, 10))
        expect(page.locator("#message")).to_contain_text("another program is writing")
        page.keyboard.press("Control+z")
        page.mouse.click(*at(130, 10))
        expect(page.locator("#saved")).to_have_text("3 not saved yet")
    _, shapes = saved(page, file)
    assert [round(own.centroid.x, -1) for own in shapes] == [50, 130]
    expect(page.locator("#message")).to_be_hidden()

    for route, act in (
        ("paint", lambda: page.mouse.click(*at(170, 10))),
        ("undo", lambda: page.keyboard.press("Control+z")),
    ):
        page.route(f"**/{route}", lambda own: (own.fetch(), own.abort()), times=1)
        act()
        expect(page.locator("#message")).to_contain_text("Not saved yet")
        assert len(saved(page, file)[0]) == (3 if route == "paint" else 2)

    changed_elsewhere(file, "UPDATE strokes SET class = 'roof' WHERE fid = 3")
    for _ in range(2):  # the step stays, so the second press does not reach the older stroke
        page.keyboard.press("Control+z")
        expect(page.locator("#message")).to_contain_text("changed since")
        assert saved(page, file)[0] == ["meadow", "roof"]


def test_a_stroke_that_finds_no_server_is_saved_by_the_next(served, image, tab):
    page = tab(served)
    at, _ = screen_of(page)
    served.stop()
    page.mouse.click(*at(50, 10))
    expect(page.locator("#saved")).to_have_text("1 not saved yet")
    with Server(image, served.out, "--port", served.root.rpartition(":")[2]) as again:
        assert saved(tab(again, context=page.context), served.out / "samples.gpkg")[0] == ["field"]


def test_drawing(served, tab):
    page, file = tab(served, width=1024), served.out / "samples.gpkg"
    at, zoom = screen_of(page)
    stage = page.locator("#map").bounding_box()
    page.keyboard.press("p")
    for corner in ((20, 10), (50, 10), (50, 40), (20, 40)):
        page.mouse.click(*at(*corner))
    page.mouse.dblclick(*at(20, 10))
    for corner in ((100, 10), (130, 10), (200, 100)):
        page.mouse.click(*at(*corner))
    page.keyboard.press("Control+z")
    for corner in ((130, 40), (100, 40)):
        page.mouse.click(*at(*corner))
    page.keyboard.press("Enter")
    assert shapely.area(saved(page, file)[1]) == pytest.approx([900, 900], rel=0.05)
    assert page.locator("#map").bounding_box() == stage

    page.get_by_role("button", name="Brush").click()
    page.mouse.move(*at(100, 100))
    page.mouse.down()
    page.mouse.wheel(0, -200)
    page.keyboard.press("ArrowDown")
    page.wait_for_timeout(400)
    page.mouse.move(*at(200, 100))
    page.mouse.up()
    bounds = saved(page, file)[1][2].bounds
    radius = 8 / zoom
    assert bounds == pytest.approx(
        (100 - radius, 100 - radius, 200 + radius, 100 + radius), abs=0.7
    )

    colour = page.get_by_label("Colour of roof")
    before = colour.input_value()
    colour.fill(page.get_by_label("Colour of water").input_value())
    expect(page.locator("#message")).to_contain_text("has that colour already")
    expect(colour).to_have_value(before)

    page.get_by_role("button", name="Hide map").click()
    page.keyboard.press("Space")
    expect(page.locator("#hide")).to_have_attribute("aria-pressed", "true")
    page.get_by_text("Bands").click()
    page.locator("#band-choice select").first.focus()
    page.keyboard.press("3")
    drag(page, at(250, 100), at(260, 100))
    assert saved(page, file)[0][-1] == "water"


def test_at_full_zoom_a_dab_falls_on_the_pixel_under_the_pointer(served, tab):
    page = tab(served)
    at, _ = screen_of(page)
    page.mouse.move(*at(240, 57))
    while page.locator(".leaflet-control-zoom-in.leaflet-disabled").count() == 0:
        page.mouse.wheel(0, -300)
        page.wait_for_timeout(400)
    page.mouse.move(5, 5)
    page.wait_for_timeout(400)
    seen = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), int)
    beacon = np.argwhere(np.abs(seen[60:-60, 330:] - (0, 255, 255)).max(2) < 90) + np.array(
        [60, 330]
    )
    page.mouse.click(*(beacon.mean(0)[::-1] + 0.5))
    (dab,) = saved(page, served.out / "samples.gpkg")[1]
    assert dab.centroid.coords[0] == pytest.approx((240, 57), abs=0.1)


def test_checking(served, tab):
    served.paint_spots()
    served.map_everything()
    served.edit("classes/rename", class_id="field", name="zone")
    page, place = (own := tab(served)), own.locator("#check-place")
    page.locator("#count").select_option("50")
    page.get_by_role("button", name="Check the map").click()
    expect(page.locator("#answers button")).to_have_text(
        ["zone1", "roof2", "water3", "none of these4"]
    )
    page.locator("#answers button").first.dblclick()
    for _ in range(5):
        page.keyboard.down("4")
    page.keyboard.up("4")
    expect(place).to_have_text("Point 3 of 50; 2 answered")
    with held(file := served.out / "check.gpkg"):
        page.keyboard.press("2")
        expect(page.locator("#message")).to_contain_text("another program")
        expect(place).to_have_text("Point 4 of 50; 2 answered")
    expect(place).to_have_text("Point 4 of 50; 3 answered")
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("Delete")
    expect(place).to_have_text("Point 3 of 50; 2 answered")
    answers = pyogrio.raw.read(file, "check", columns=["class"])[3][0]
    assert list(answers[:4]) == ["field", "none of these", None, None]
    page.get_by_role("button", name="See the result so far").click()
    expect(page.locator("#accuracy")).to_contain_text("from 2 points")
    expect(page.locator("#areas")).to_contain_text("zone")


def test_a_first_visit_a_removed_class_and_the_keys_alone(tab, image, tmp_path):
    with Server(image, tmp_path / "run") as server:
        page, file = tab(server, width=1280), server.out / "samples.gpkg"
        page.get_by_role("button", name="Got it").press("Enter")
        expect(page.locator("#welcome")).to_be_hidden()
        for name in ("roof", "road", "tree", "water", "field"):
            page.keyboard.type(f"{name}\n")
        expect(page.locator("#classes li")).to_have_count(5)
        for key in ("Escape", "2", "c", "1", "ArrowRight"):
            page.keyboard.press(key)
        page.wait_for_timeout(500)
        page.keyboard.press("c")
        names, (first, second) = saved(page, file)
        assert (names, first.centroid.coords[0]) == (
            ["road", "roof"],
            pytest.approx((150, 60), abs=1),
        )
        assert second.centroid.x > 165

        page.mouse.move(800, 300)
        expect(page.locator("#badge")).to_have_text("roof")
        page.keyboard.press("u")
        expect(page.locator("#legend")).to_have_text("Sure Unsure", use_inner_text=True)
        server.map_everything()
        expect(page.locator("#results")).to_be_visible()
        assert page.locator("aside").evaluate("own => own.scrollHeight <= own.clientHeight")

        page.get_by_label("Remove road").click()
        expect(notice := page.locator("#notice")).to_contain_text("“road” and its 1 stroke.")
        assert saved(page, file)[0] == ["roof"]
        notice.get_by_role("button", name="Undo").click()
        assert saved(page, file)[0] == ["road", "roof"]
        expect(page.locator("#classes .name").nth(1)).to_have_text("road")
