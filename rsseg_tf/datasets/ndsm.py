"""Height above the ground from a surface model alone."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import ndimage

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.reading.heights import HeightReader
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output, remove_sidecars
from rsseg_tf.support.remote.remote_file import as_source

CELL = 2.0  # metres: the resolution of the ground model
WIDEST_OBJECT = 60.0  # metres


def ndsm_reader(
    dsm: Callable[[Box], np.ndarray], whole: Box, pixel_size: float, widest: float = WIDEST_OBJECT
) -> Callable[[Box], np.ndarray]:
    """Return a reader of DSM minus ground. The ground is a morphological opening of the DSM.

    The opening removes whatever is narrower than `widest`: buildings, but also sharp hilltops.
    """
    cell = max(1, round(CELL / pixel_size))
    lowest = np.empty([-(-side // cell) for side in whole.shape], np.float32)
    for box in whole.blocks(cell * max(1, 1024 // cell)):
        rows, columns = (np.arange(0, side, cell) for side in box.shape)
        block = np.fmin.reduceat(np.fmin.reduceat(dsm(box), rows, 0), columns, 1)
        lowest[box.top // cell :, box.left // cell :][: len(rows), : len(columns)] = block
    if (holes := np.isnan(lowest)).any() and not holes.all():
        nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
        lowest = lowest[tuple(nearest)]
    # Padded with its edge, or the opening would flatten every slope that runs up to the border.
    reach = math.ceil(widest / (cell * pixel_size) / 2)
    padded = ndimage.grey_opening(np.pad(lowest, reach, "edge"), 2 * reach + 1)
    sloped = ndimage.grey_opening(lowest, 2 * reach + 1)
    # That also keeps buildings that the border cuts, so allow no more than a steep slope's gain.
    ground = np.minimum(padded[reach:-reach, reach:-reach], sloped + 0.05 * widest / 2)

    def read(box: Box) -> np.ndarray:
        at = (np.mgrid[box.slices] + 0.5) / cell - 0.5
        return np.maximum(
            dsm(box) - ndimage.map_coordinates(ground, at, order=1, mode="nearest"), 0
        )

    return read


def derive_ndsm(
    dsm: StrPath,
    out: StrPath,
    *,
    widest: float = WIDEST_OBJECT,
    pixel_size: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the nDSM of a DSM. `pixel_size`, in metres, is needed without a CRS."""
    source, target = as_source(dsm), as_path(out)
    check_output(target, local_inputs([source]), overwrite)
    with ExitStack() as stack:
        grid = Grid.of(stack.enter_context(open_raster(source)))
        if pixel_size is None:
            pixel_size = grid.pixel_size
        if pixel_size is None:
            raise InputError(f"{source}: has no CRS; give --pixel-size in metres")
        if not (0 < pixel_size < widest <= 1000):
            raise InputError(
                f"expected 0 < pixel size < widest object <= 1000 m; got {pixel_size:g}, {widest:g}"
            )
        read = ndsm_reader(HeightReader(stack, source, grid).read, grid.box, pixel_size, widest)
        write_raster(stack.enter_context(atomic(target)), grid, read)
        remove_sidecars(target)
    return target
