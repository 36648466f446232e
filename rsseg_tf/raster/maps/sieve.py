"""Giving the small regions of a map to their neighbours."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
from rasterio import features

from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import GDAL_ERRORS
from rsseg_tf.support.outputs import scratch_beside, write_failure

Read = Callable[[Box], np.ndarray]


def sieved(stack: ExitStack, read: Read, whole: Box, least: int, beside: Path) -> Read:
    """Give each region of fewer than `least` pixels to its largest neighbour; nodata stays.

    GDAL does that row by row, between files.
    """
    folder = stack.enter_context(scratch_beside(beside))
    profile = {"height": whole.shape[0], "width": whole.shape[1], "count": 2, "dtype": "uint8"}
    profile |= {"driver": "GTiff", "tiled": True, "interleave": "band", "bigtiff": "IF_SAFER"}
    if (size := min(least, whole.area - 1)) < 2:
        return read
    try:
        with (
            rasterio.open(folder / "map", "w+", **profile) as source,
            (folder / "out").open("wb") as out,
        ):
            for box in whole.strips():
                labels = read(box)
                source.write(np.stack([labels, labels != IGNORE]), window=box.window)
                out.write(bytes(box.area))  # a full disk would otherwise show as a crash
            out.flush()
            result = np.memmap(out.name, np.uint8, "r+", shape=whole.shape)
            features.sieve(rasterio.band(source, 1), size, result, rasterio.band(source, 2))
    except (*GDAL_ERRORS, OSError) as error:
        raise write_failure(beside, error) from error
    return lambda box: np.array(result[box.slices])
