"""A synthetic town with the six ISPRS classes, for the demo and for tests.

Colour alone does not solve it: grey roofs look like roads, green roofs and trees like lawns, and
everything tall casts a shadow. Height alone does not either, as it is blurred and noisy.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from scipy import ndimage
from skimage import draw

from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ISPRS
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.support.config import dump_yaml, read_yaml
from rsseg_tf.support.outputs import write_text

NAME = "synthetic town"
PIXEL = 0.25  # metres
ROAD, BUILDING, LAWN, TREE, CAR, CLUTTER = range(6)
# Near infrared, red, green.
ASPHALT, GRASS, TILES = np.array([(112, 118, 120), (188, 88, 98), (165, 150, 105)], float)


@dataclass(frozen=True)
class Town:
    image: np.ndarray  # (3, H, W) uint8
    ndsm: np.ndarray  # metres above the ground
    dsm: np.ndarray
    labels: np.ndarray


def _axes(angle: float) -> tuple[np.ndarray, np.ndarray]:
    return np.array([np.sin(angle), np.cos(angle)]), np.array([np.cos(angle), -np.sin(angle)])


class _Canvas:
    def __init__(self, rng: np.random.Generator, shape: tuple[int, int]) -> None:
        self.rng, self.shape = rng, shape
        self.colour = np.full((*shape, 3), GRASS)
        self.height, self.labels = np.zeros(shape), np.full(shape, LAWN, np.uint8)

    def noise(self, sigma: float) -> np.ndarray:
        field = ndimage.gaussian_filter(self.rng.normal(size=self.shape), sigma)
        return field / field.std()

    def rectangle(
        self, centre: np.ndarray, length: float, width: float, angle: float
    ) -> tuple[np.ndarray, ...]:
        along, across = _axes(angle)
        signs = ((-1, -1), (-1, 1), (1, 1), (1, -1))
        corners = np.array(
            [centre + (a * along * length + b * across * width) / 2 for a, b in signs]
        )
        return draw.polygon(corners[:, 0], corners[:, 1], self.shape)

    def paint(
        self,
        where: tuple[np.ndarray, ...],
        label: int,
        colour: np.ndarray,
        height: float | np.ndarray,
    ) -> None:
        self.labels[where], self.height[where] = label, height
        self.colour[where] = colour + self.rng.normal(0, 6, 3)

    def holds_only(self, where: tuple[np.ndarray, ...], *labels: int) -> bool:
        return bool(np.isin(self.labels[where], labels).all())

    def spots(self, pixels_each: int) -> np.ndarray:
        return self.rng.uniform(0, self.shape, (max(2, self.labels.size // pixels_each), 2))


def generate_town(seed: int, shape: tuple[int, int] = (512, 512)) -> Town:
    """Draw one scene. The same seed gives the same scene."""
    canvas = _Canvas(np.random.default_rng(seed), shape)
    heading = canvas.rng.uniform(0, np.pi / 2)
    _add_streets(canvas, heading)
    _add_buildings(canvas, heading)
    _add_trees(canvas)

    rng, height = canvas.rng, canvas.height
    shaded = np.zeros(shape, bool)
    for step in range(1, 18):  # the sun stands in the south-east
        shaded |= ndimage.shift(height, (-step, -step), order=0) - 0.7 * step > height
    texture = np.where(canvas.labels == TREE, 0.09, 0.05) * canvas.noise(1.2)
    light = (
        (1 + 0.06 * canvas.noise(25) + texture) * np.where(shaded, 0.5, 1) * rng.uniform(0.9, 1.1)
    )
    colour = ndimage.gaussian_filter(canvas.colour * light[..., None], (0.6, 0.6, 0))
    image = np.clip(colour + rng.normal(0, 5, colour.shape), 0, 255).astype(np.uint8)
    ndsm = np.maximum(0, ndimage.gaussian_filter(height, 1.5) + 0.35 * canvas.noise(2))
    terrain = 35 + np.add.outer(np.arange(shape[0]) * 0.004, np.arange(shape[1]) * 0.002)
    return Town(
        np.moveaxis(image, -1, 0),
        ndsm.astype(np.float32),
        (ndsm + terrain).astype(np.float32),
        canvas.labels,
    )


def _add_streets(canvas: _Canvas, heading: float) -> None:
    rng, reach, cars = canvas.rng, max(canvas.shape), []
    for angle in (heading, heading + np.pi / 2):
        along, across = _axes(angle)
        for offset in np.arange(-reach * 0.75, reach * 0.75, 170):
            centre = np.array(canvas.shape) / 2 + across * (offset + rng.uniform(0, 60))
            width = rng.uniform(26, 38)
            canvas.paint(canvas.rectangle(centre, 2 * reach, width, angle), ROAD, ASPHALT, 0)
            for distance in rng.uniform(-reach, reach, reach // 20):
                cars.append(
                    (centre + along * distance + across * rng.choice([-1, 1]) * width / 4, angle)
                )
    for centre, angle in cars:
        if canvas.holds_only(canvas.rectangle(centre, 22, 11, angle), ROAD):
            paint = rng.uniform(30, 240) + rng.normal(0, 25, 3)
            canvas.paint(canvas.rectangle(centre, 18, 8, angle), CAR, paint, 1.5)
            canvas.paint(canvas.rectangle(centre, 7, 6, angle), CAR, paint * 0.55, 1.5)


def _add_buildings(canvas: _Canvas, heading: float) -> None:
    rng = canvas.rng
    for centre in canvas.spots(900):
        length, width = rng.uniform(30, 80), rng.uniform(28, 52)
        angle = heading + rng.integers(2) * np.pi / 2
        if canvas.holds_only(canvas.rectangle(centre, length + 8, width + 8, angle), LAWN):
            where, kind = canvas.rectangle(centre, length, width, angle), rng.random()
            if kind < 0.15:  # a paved yard, in the shape and colour of a flat roof
                canvas.paint(where, ROAD, ASPHALT, 0)
            else:
                roof = ASPHALT if kind < 0.5 else GRASS if kind < 0.62 else TILES
                canvas.paint(where, BUILDING, roof, rng.uniform(4, 12))
    for centre in canvas.spots(5000):
        where = canvas.rectangle(
            centre, rng.uniform(10, 26), rng.uniform(10, 20), rng.uniform(0, np.pi)
        )
        if canvas.holds_only(where, LAWN):
            canvas.paint(
                where, CLUTTER, rng.uniform((30, 90, 110), (110, 210, 220)), rng.uniform(0, 2.5)
            )


def _add_trees(canvas: _Canvas) -> None:
    rng, ragged = canvas.rng, 1 + 0.12 * canvas.noise(2.5)
    for centre in canvas.spots(1300):
        radius = rng.uniform(8, 19)
        rows, columns = draw.disk(centre, 1.4 * radius, shape=canvas.shape)
        out = np.hypot(rows - centre[0], columns - centre[1]) / (radius * ragged[rows, columns])
        crown = (rows[out < 1], columns[out < 1])
        if canvas.labels[tuple(centre.astype(int))] == LAWN and canvas.holds_only(
            crown, LAWN, TREE, ROAD
        ):
            dome = rng.uniform(5, 11) * np.sqrt(1 - 0.8 * out[out < 1] ** 2)
            canvas.paint(crown, TREE, GRASS, np.maximum(dome, canvas.height[crown]))


def write_town(folder: Path, side: int = 512, train: int = 6, val: int = 1, test: int = 1) -> Path:
    """Write a dataset of synthetic scenes into `folder`, and return its dataset file."""
    file = folder / "dataset.yaml"
    if file.exists() and read_yaml(file).get("name") != NAME:
        raise InputError(f"{folder}: holds another dataset; choose another folder")
    splits = {
        name: [f"{name}_{i + 1}" for i in range(n)]
        for name, n in (("train", train), ("val", val), ("test", test))
        if n
    }
    for seed, name in enumerate(name for names in splits.values() for name in names):
        town = generate_town(seed, (side, side))
        corner = Affine(PIXEL, 0, 367_000 + seed * side * PIXEL, 0, -PIXEL, 5_808_000)
        grid = Grid(side, side, corner, CRS.from_epsg(32633))
        for kind, data in (("image", town.image), ("dsm", town.dsm), ("ndsm", town.ndsm)):
            write_raster(folder / kind / f"{name}.tif", grid, data)
        write_raster(folder / "label" / f"{name}.tif", grid, town.labels, ISPRS)
    content = {
        "format": FORMAT,
        "name": NAME,
        "bands": ["nir", "red", "green"],
        "classes": "isprs",
        "scenes": [{kind: f"{kind}/{{id}}.tif" for kind in ("image", "label", "dsm", "ndsm")}],
        "splits": splits,
    }
    write_text(file, dump_yaml(content))
    return file
