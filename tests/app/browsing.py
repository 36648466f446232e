"""Working the page with the mouse, and seeing what it has saved."""

import io
import shutil

import numpy as np
import pyogrio
import shapely
from PIL import Image
from playwright.sync_api import expect

from tests.support import PLACE
from tests.teaching.conftest import land, picture

BEACONS = {(60, 60): (255, 0, 255), (240, 57): (0, 255, 255)}  # squares of 4 px, by their middles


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


def saved(page, file, layer="strokes"):
    """Return the strokes' classes, and their shapes in columns and rows."""
    expect(page.locator("#saved")).to_have_text("Saved")
    page.wait_for_timeout(200)
    *_, shapes, (names,) = pyogrio.raw.read(
        shutil.copy(file, file.parent.parent / "seen.gpkg"), layer
    )
    back = (~PLACE["transform"]).to_shapely()
    return list(names), [
        shapely.affinity.affine_transform(s, back) for s in shapely.from_wkb(shapes)
    ]


def with_beacons():
    pixels = picture(land())
    for (column, row), colour in BEACONS.items():
        pixels[:, row - 2 : row + 2, column - 2 : column + 2] = np.reshape(colour, (3, 1, 1))
    return pixels
