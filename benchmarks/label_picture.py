"""python -m benchmarks.label_picture: the manual's picture of the labelling tool.

A script works the page in Chromium, on a synthetic town whose true labels tell it where to draw.
"""

from pathlib import Path
from shutil import which
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
import shapely
from affine import Affine
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from rasterio.crs import CRS
from scipy import ndimage
from typer import Option

from benchmarks.page_client import PageClient, serving
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets import synthetic
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster

PICTURE = Path(__file__).parents[1] / "docs/label.png"
SEED, SHAPE, SCREEN = 3, (556, 888), (1280, 640)  # the image fills its part of the screen
OUTLINES, SPOTS = 8, 6  # of buildings, and of each other class
OTHERS = {"road": synthetic.ROAD, "grass": synthetic.LAWN, "tree": synthetic.TREE}
# From near infrared, red and green to colours that look natural.
COLOURS = np.array([(0.0, 1.25, -0.2), (0.45, 0.2, 0.35), (-0.15, 0.1, 1.0)])


def _write_image(file: Path, town: synthetic.Town) -> Path:
    pixels = np.tensordot(COLOURS, town.image, 1).clip(0, 255).astype(np.uint8)
    place = Affine(synthetic.PIXEL, 0, 500_000, 0, -synthetic.PIXEL, 5_800_000)
    write_raster(file, Grid(*SHAPE, place, CRS.from_epsg(32633)), pixels)
    return file


def _teach(client: PageClient, labels: np.ndarray) -> None:
    rng = np.random.default_rng(SEED)
    client.edit("classes/add", class_id="building", name="building")
    client.edit("classes/objects", class_id="building", objects=True)
    for name, index in OTHERS.items():
        depth = ndimage.distance_transform_edt(np.pad(labels == index, 1))[1:-1, 1:-1]
        for y, x in rng.choice(np.argwhere(depth > 9), SPOTS).tolist():
            client.paint(name, [[x - 5, y + 2], [x + 5, y - 2]], 3.5)
    roofs = ndimage.find_objects(ndimage.label(labels == synthetic.BUILDING)[0])
    boxes = [shapely.box(x.start, y.start, x.stop, y.stop) for y, x in roofs]
    whole = [own for own in boxes if shapely.box(0, 0, *SHAPE[::-1]).contains_properly(own)]
    for own in rng.choice(np.array(whole), OUTLINES, replace=False):
        box = dict(zip(("left", "top", "right", "bottom"), own.bounds, strict=True))
        outline = {"role": "outline", "class_id": "building"} | client.tell("outline", box=box)
        client.edit("shapes", shapes=[outline])


def _middle_of_an_object(client: PageClient) -> shapely.Point:
    """The server lists the objects of a view from its middle outwards."""
    view = {"top": 0, "left": 0, "bottom": SHAPE[0], "right": SHAPE[1]}
    return shapely.Polygon(client.get("objects", **view).json()["objects"][0]["rings"][0]).centroid


def command(out: Annotated[Path, Option(help="The PNG file to write.")] = PICTURE) -> None:
    town = synthetic.generate_town(SEED, SHAPE)
    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        image = _write_image(Path(scratch, "synthetic-town.tif"), town)
        with serving(image, Path(scratch, "run")) as (client, _):
            _teach(client, town.labels)
            client.tell("map")
            client.until(lambda state: state["mapped"])
            browser = playwright.chromium.launch(executable_path=which("chromium"))
            page = browser.new_page(viewport={"width": SCREEN[0], "height": SCREEN[1]})
            expect.set_options(timeout=300_000)
            page.goto(client.address)
            expect(page.locator("#searched")).to_have_text("In the whole image.")
            page.get_by_role("button", name="Select").click()
            expect(page.locator("#legend-found")).to_be_visible()
            place = _middle_of_an_object(client)
            page.locator("#map").click(position={"x": place.x, "y": place.y})
            expect(page.locator("#prompt")).to_contain_text("Is this one whole")
            expect(page.locator("#status")).to_be_hidden()
            page.mouse.move(0, 0)
            page.wait_for_timeout(1000)  # tiles fade in
            page.screenshot(path=(shot := Path(scratch, "page.png")))
        # An octree keeps the few pixels of the lines' colours.
        picture = Image.open(shot).convert("RGB")
        picture.quantize(256, Image.Quantize.FASTOCTREE).save(out, optimize=True)


if __name__ == "__main__":
    run_script(command)
