"""Small files and processes for tests."""

import gc
import json
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from rsseg_tf.datasets.schema import FORMAT
from tests.forks import Fork

ROOT = Path(__file__).parents[1]
PLACE = {"crs": "EPSG:32633", "transform": Affine(0.5, 0, 500_000, 0, -0.5, 5_800_000)}
TOWN_PLACE = PLACE | {"transform": Affine(0.25, 0, 500_000, 0, -0.25, 5_800_000)}
CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
CHROMIUM_FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]  # fmt: skip
PROGRAM = [sys.executable, "-c", "from rsseg_tf.cli import main; main()"]
TINY = {
    "model": "compact_unet",
    "pixel_size": "native",
    "model_options": {"width": 8, "units": [1, 1]},
    "tile": 32,
    "batch_size": 4,
    "steps": 4,
    "optimizer.lr": 0.01,
    "augment.mosaic": 0,  # which takes seconds to trace
    "predict": {"window": 64, "overlap": 0.25},
}


def as_flags(overrides):
    return [
        part for key, value in overrides.items() for part in ("--set", f"{key}={json.dumps(value)}")
    ]


def write(path, data, colormap=None, mask=None, place=PLACE, driver="GTiff", says=None, **profile):
    """Write a raster. `says` sets its attributes, such as `descriptions` or `scales`."""
    data = data.reshape(-1, *data.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    size = {"count": len(data), "height": data.shape[1], "width": data.shape[2]}
    with rasterio.open(
        path, "w", driver, dtype=data.dtype, **size, **(place or {}) | profile
    ) as raster:
        for name, value in (says or {}).items():
            setattr(raster, name, value)
        raster.write(data)
        if colormap:
            raster.write_colormap(1, colormap)
        if mask is not None:
            raster.write_mask(mask)
    return path


def moved(columns, rows=0, zoom=1):
    """Return PLACE, shifted by some of its pixels and with pixels `zoom` times the size."""
    return PLACE | {
        "transform": PLACE["transform"] @ Affine.translation(columns, rows) @ Affine.scale(zoom)
    }


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1) if raster.count == 1 else raster.read()


def patches(classes, shape=(48, 64), side=8, seed=0):
    """Return labels in squares, in which every class occurs."""
    cells = [-(-length // side) for length in shape]
    order = np.random.default_rng(seed).permutation(cells[0] * cells[1]) % classes
    return np.kron(order.reshape(cells), np.ones((side, side))).astype("uint8")[
        : shape[0], : shape[1]
    ]


def noise(bands, shape=(48, 64), dtype="uint8", seed=0):
    return np.random.default_rng(seed).integers(1, 250, (bands, *shape)).astype(dtype)


def write_dataset(folder, **content):
    content = {"format": FORMAT} | content
    (folder / "dataset.yaml").write_text(json.dumps(content, ensure_ascii=False), encoding="utf-8")
    return folder / "dataset.yaml"


def trace_faster():
    """TensorFlow would record a Python stack for each operation, to quote in its errors."""
    from tensorflow.python.util import tf_stack

    stack = tf_stack.extract_stack()
    tf_stack.extract_stack = lambda *_, **__: stack
    gc.set_threshold(50_000)  # a graph is a great many small objects, all of them alive


def start(*arguments, program=PROGRAM, fresh=False, **options):
    """Only a `fresh` process shows what happens as Python starts and ends, or what it imports."""
    command = [*program, *map(str, arguments)]
    return (subprocess.Popen if fresh else Fork)(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def finish(process):
    """Return a process's status and standard error."""
    try:
        errors = process.communicate(timeout=400)[1]
    finally:
        process.kill()
    return process.returncode, errors


def limited(name, value):
    """Return `rsseg-tf` as a program that runs under a resource limit."""
    code = (
        f"import resource; resource.setrlimit(resource.{name}, ({value}, {value}));"
        "from rsseg_tf.cli import main; main()"
    )
    return [sys.executable, "-B", "-c", code]


def wait_until(condition, process):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def with_legends(*maps):
    return [name + ending for name in maps for ending in ("", ".aux.xml")]


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


write_in_town = partial(write, place=TOWN_PLACE)  # at the pixel size of the `run` fixture
