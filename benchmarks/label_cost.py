"""How soon the page of `label` opens and answers."""

import math
import os
import subprocess
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

import rsseg_tf
from benchmarks.growth import write_repeated
from benchmarks.page_client import PageClient
from benchmarks.timers import Rows, memory, program, timed
from benchmarks.workspace import Workspace
from rsseg_tf.raster.grids.boxes import Box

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


def _stroke(
    client: PageClient, name: str, view: Box, zoom: float, rng: np.random.Generator
) -> None:
    start = rng.uniform(view[1::-1], view[:1:-1])
    points = [start.tolist(), (start + rng.uniform(-40, 40, 2) * zoom).tolist()]
    client.paint(name, points, 8 * zoom)
    client.overlay(list(view))


def _costs(image: Path, run: Path) -> list[str]:
    label = program("label", image, "--out", run, "--no-browser", "--port", 0)
    began, rng = time.perf_counter(), np.random.default_rng(0)
    with subprocess.Popen(label, stdout=subprocess.PIPE, text=True) as own:
        try:
            assert own.stdout is not None
            client = PageClient(own.stdout.readline().strip())
            view, zoom = _first_view(about := client.get("about").json())
            _fetch_tiles(client, view, zoom, about["tile"])
            opened = time.perf_counter() - began
            client.until()
            surveyed = time.perf_counter() - began
            features, _ = timed(client.overlay, list(view))
            names = (CLASSES[number % len(CLASSES)] for number in range(STROKES))
            waits = [timed(_stroke, client, name, view, zoom, rng)[0] for name in names][1:]
            megabytes = memory(process=own.pid)
        finally:
            own.terminate()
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
