"""How soon the page of `label` opens and answers."""

import math
import os
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import shapely

import rsseg_tf
from benchmarks.growth import write_repeated
from benchmarks.page_client import PageClient, serving
from benchmarks.timers import Rows, memory, timed
from benchmarks.workspace import Workspace
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.vector.writing.layer_file import write_layer

SIDE = 6000
SCREEN, STROKES, CLASSES = (650, 1050), 30, ("a", "b", "c")  # the image's part of a laptop's


def _first_view(about: dict[str, Any]) -> tuple[Box, float]:
    """Return what the page shows at first, and how many of the image's pixels a screen's is."""
    start = Box(*about["start"])
    zoom = max(own / side for own, side in zip(start.shape, SCREEN, strict=True))
    middle = np.add(start[:2], start[2:]) / 2
    half = np.multiply(SCREEN, zoom / 2)
    view = Box(*map(int, middle - half), *map(int, middle + half))
    return view.clipped(Box(0, 0, about["height"], about["width"])), zoom


def _fetch_tiles(client: PageClient, view: Box, zoom: float, side: int) -> None:
    level = max(0, math.floor(math.log2(zoom)))
    rows, columns = (
        range(a // (side << level), (b - 1) // (side << level) + 1) for a, b in view.window
    )
    for row, column in product(rows, columns):
        place = {"level": level, "row": row, "column": column}
        while client.get("tile", red=0, green=1, blue=2, **place).status_code == 202:
            pass


def _random_line(view: Box, zoom: float, rng: np.random.Generator) -> list[list[float]]:
    start = rng.uniform(view[1::-1], view[:1:-1])
    return [start.tolist(), (start + rng.uniform(-40, 40, 2) * zoom).tolist()]


def _stroke(
    client: PageClient, name: str, view: Box, zoom: float, rng: np.random.Generator
) -> None:
    client.paint(name, _random_line(view, zoom, rng), 8 * zoom)
    client.overlay(list(view))


def _costs(image: Path, run: Path) -> list[str]:
    began, rng = time.perf_counter(), np.random.default_rng(0)
    with serving(image, run) as (client, process):
        view, zoom = _first_view(about := client.get("about").json())
        _fetch_tiles(client, view, zoom, about["tile"])
        opened = time.perf_counter() - began
        client.until()
        surveyed = time.perf_counter() - began
        features, _ = timed(client.overlay, list(view))
        names = (CLASSES[number % len(CLASSES)] for number in range(STROKES))
        waits = [timed(_stroke, client, name, view, zoom, rng)[0] for name in names][1:]
        megabytes = memory(process=process)
    slow = (opened, surveyed, features)
    quick = (np.median(waits), max(waits), np.median(waits) / features, max(waits) / features)
    return [*(f"{s:.1f}" for s in slow), *(f"{s:.2f}" for s in quick), f"{megabytes:.0f}"]


def label_cost(workspace: Workspace) -> Rows:
    """The strokes lie at random, as their classes do not change the work."""
    if workspace.others.drone is None:
        return []
    image = rsseg_tf.load_dataset(workspace.others.drone).split("train")[0].image
    with TemporaryDirectory() as scratch, patch.dict(os.environ, RSSEG_TF_CACHE=scratch):
        rows = Rows()
        # The small one only has DINOv2 converted, which happens once on a machine.
        for side in (512, SIDE, round(SIDE * 10**0.5)):
            file = write_repeated(Path(scratch, f"{side}.tif"), image, side)
            rows.append((f"{side**2 / 1e6:.0f} million px", *_costs(file, file.with_suffix(""))))
    times = ("Shown, s", "Surveyed, s", "The view's features, s", "A stroke, s", "Slowest, s")
    return [("Image", *times, "Stroke / features", "Slowest / features", "MB"), *rows[1:]]


def _stroke_times(image: Path, run: Path, earlier: int) -> np.ndarray:
    """Return the median times until a stroke is saved and drawn, and until the map follows."""
    rng, times = np.random.default_rng(0), []
    with open_raster(image) as raster:
        grid = Grid.of(raster)
    lines = shapely.linestrings([_random_line(grid.box, 1, rng) for _ in range(earlier)])
    columns = {"class": np.resize(np.array(CLASSES, object), earlier)}
    write_layer(
        run / "samples.gpkg", grid, shapely.buffer(lines, 8), columns, "", "Unknown", "strokes"
    )
    with serving(image, run) as (client, _):
        view, zoom = _first_view(client.get("about").json())
        client.overlay(list(view))
        serial = max(client.get("strokes").json()["serials"])
        for number in range(STROKES):
            began = time.perf_counter()
            client.paint(CLASSES[number % len(CLASSES)], _random_line(view, zoom, rng), 8 * zoom)
            serial = max(client.get("strokes", serial=serial).json()["serials"])
            saved = time.perf_counter() - began
            client.overlay(list(view))
            times.append((saved, time.perf_counter() - began))
    return np.median(times, 0)


def stroke_growth(workspace: Workspace) -> Rows:
    if workspace.others.drone is None:
        return []
    image = rsseg_tf.load_dataset(workspace.others.drone).split("train")[0].image
    with TemporaryDirectory() as scratch:
        file = write_repeated(Path(scratch, "image.tif"), image, SIDE // 2)
        few, many = (_stroke_times(file, Path(scratch, str(n)), n) for n in (300, 3000))
    rows = (("300", few), ("3,000", many), ("Ratio", many / few))
    header = ("Strokes so far", "Saved and drawn, s", "The map follows, s")
    return [header, *((name, *(f"{own:.3f}" for own in times)) for name, times in rows)]
