"""Writing ordinary tiled GeoTIFFs: the images, heights and labels of a dataset."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Compression

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support.native_names import native_path, plain
from rsseg_tf.support.outputs import write_failure

_LAYOUTS = [
    ((256, 256), Compression.deflate, first) for first in (ColorInterp.gray, ColorInterp.palette)
]


def write_raster(
    path: Path,
    grid: Grid,
    source: np.ndarray | Callable[[Box], np.ndarray],
    table: ClassTable | None = None,
    valid: np.ndarray | None = None,
) -> None:
    """Write an array, or what `source` returns for each box. With `table`, these are labels."""

    def read(box: Box) -> np.ndarray:
        data = source(box) if callable(source) else source[..., *box.slices]
        return data.reshape(-1, *box.shape)

    path.parent.mkdir(parents=True, exist_ok=True)
    name = native_path(path.parent) / plain(path.name)  # GDAL cannot create a file through a link
    boxes = list(grid.box.strips())
    first = read(boxes[0])
    is_float = first.dtype.kind == "f"
    profile = grid.profile() | {
        "driver": "GTiff", "count": len(first), "dtype": first.dtype, "tiled": True,
        "compress": "deflate", "zlevel": 1, "predictor": 3 if is_float else 1 if table else 2,
        "photometric": "MINISBLACK", "bigtiff": "IF_SAFER",
        "nodata": IGNORE if table else np.nan if is_float else None,
    }  # fmt: skip
    try:
        with rasterio.open(name, "w", **profile) as raster:
            if table:
                raster.write_colormap(1, dict(enumerate(table.palette)) | {IGNORE: (0, 0, 0)})
            for box in boxes:
                raster.write(first if box is boxes[0] else read(box), window=box.window)
            if valid is not None and not valid.all():
                raster.write_mask(valid)
        with rasterio.open(name) as raster:  # GDAL does not raise for a write that fails on closing
            for box in boxes:
                raster.read(window=box.window)
    except GDAL_ERRORS as error:
        raise write_failure(path.name, error) from error
    name.replace(path)


def written_before(folders: Iterable[Path], stem: str) -> list[Path]:
    """Return the files in `folders` that `write_raster` made, of those whose stem matches."""
    found = []
    for path in (path for folder in folders for path in folder.glob("*.tif")):
        if re.fullmatch(stem, path.stem, re.DOTALL):
            with suppress(InputError), open_raster(path) as raster:
                layout = raster.block_shapes[0], raster.compression, raster.colorinterp[0]
                if layout in _LAYOUTS:
                    found.append(path)
    return found
