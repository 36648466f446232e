"""python -m benchmarks.label_cost IMAGE: how soon the page of `label` opens and answers."""

import math
import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np
from typer import Argument

from benchmarks.growth import write_repeated
from benchmarks.page_client import PageClient
from benchmarks.timers import Rows, memory, timed
from rsseg_tf.cli.shell import run_script
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support.console import table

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


def _stroke(
    client: PageClient, name: str, view: Box, zoom: float, rng: np.random.Generator
) -> None:
    start = rng.uniform(view[1::-1], view[:1:-1])
    points = [start.tolist(), (start + rng.uniform(-40, 40, 2) * zoom).tolist()]
    client.tell("paint", name=name, points=points, radius=8 * zoom)
    client.overlay(list(view))


def _costs(image: Path, run: Path) -> list[str]:
    label = [sys.executable, "-m", "rsseg_tf", "label", image, "--out", run, "--no-browser"]
    began, rng = time.perf_counter(), np.random.default_rng(0)
    with subprocess.Popen([*map(str, label), "--port=0"], stdout=subprocess.PIPE, text=True) as own:
        try:
            assert own.stdout is not None
            client = PageClient(own.stdout.readline().strip())
            view, zoom = _first_view(about := client.get("about").json())
            _fetch_tiles(client, view, zoom, about["tile"])
            opened = time.perf_counter() - began
            client.until()
            surveyed = time.perf_counter() - began
            features, _ = timed(client.overlay, list(view))
            for name in CLASSES:
                client.tell("classes/add", name=name)
            names = (CLASSES[number % len(CLASSES)] for number in range(STROKES))
            waits = [timed(_stroke, client, name, view, zoom, rng)[0] for name in names][1:]
            megabytes = memory(process=own.pid)
        finally:
            own.terminate()
    slow = (opened, surveyed, features)
    quick = (np.median(waits), max(waits), np.median(waits) / features, max(waits) / features)
    return [*(f"{s:.1f}" for s in slow), *(f"{s:.2f}" for s in quick), f"{megabytes:.0f}"]


def label_cost(image: Path) -> Rows:
    """The strokes lie at random, as their classes do not change the work."""
    with TemporaryDirectory() as scratch, open_raster(image) as raster:
        folder, side = Path(scratch), round((raster.width * raster.height) ** 0.5)
        os.environ["RSSEG_TF_CACHE"] = str(folder / "cache")
        # The small one only has DINOv2 converted, which happens once on a machine.
        sides = (512, side, round(side * 10**0.5))
        files = [write_repeated(folder / f"{own}.tif", [image], own) for own in sides]
        rows = [(f"{file.stem} px", *_costs(file, file.with_suffix(""))) for file in files]
    times = ("image shown, s", "surveyed, s", "the view's features, s", "stroke, s", "slowest, s")
    return [("image", *times, "stroke / features", "slowest / features", "MB"), *rows[1:]]


def command(image: Annotated[Path, Argument(help="An image of three or more bands.")]) -> None:
    """Time the server of `label`, on the image's pixels and on ten times as many."""
    header, *rows = label_cost(image)
    print(table(header, rows))


if __name__ == "__main__":
    run_script(command)
