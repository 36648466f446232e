"""Reading a DSM or an nDSM by windows."""

import re
import threading
from contextlib import ExitStack

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError
from rsseg_tf.raster.bands.nodata import fill_finding, fill_values, split_nodata
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.aligned import AlignedRaster
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.support.console import add_finding
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

_METRES = {  # the first that a unit's name matches counts
    r"survey|\bus\b|ftus": 1200 / 3937,
    r"\bft\b|foot|feet": 0.3048,
    r"\bmm\b|millim": 0.001,
    r"\bcm\b|centim": 0.01,
    r"\bdm\b|decim": 0.1,
}


class HeightReader:
    """A DSM or nDSM on its image's grid, with the file's scale and offset applied."""

    def __init__(
        self,
        stack: ExitStack,
        path: InputPath,
        grid: Grid,
        notes: list[Finding] | None = None,
        band: tuple[int, float] | None = None,
    ) -> None:
        """Untagged fill values are nodata too, and are reported in `notes`.

        `band` is the index and the metres of a height that is one of several bands.
        """
        self._notes, self._band = [] if notes is None else notes, band
        self._reading = threading.Lock()  # GDAL's handle serves one thread at a time
        raster = stack.enter_context(open_raster(path))
        self.own_grid = Grid.of(raster)
        # Resampling would blend a fill value into its neighbours, so it must be known before.
        is_blended = self.own_grid.box != grid.box or not self.own_grid.shares_pixels(grid)
        fill = self._usual_fill(path, raster) if is_blended and raster.nodata is None else None
        self._source = AlignedRaster(stack, path, grid, Resampling.bilinear, 1, raster, fill)
        unit = (raster.units[0] or "").lower().replace("_", " ")
        self.metres = next((own for name, own in _METRES.items() if re.search(name, unit)), 1.0)
        self.metres = band[1] if band else self.metres

    def _usual_fill(self, path: InputPath, raster: DatasetReader) -> float | None:
        with reading(path):
            values = raster.read(1, out_shape=tuple(min(1024, side) for side in raster.shape))
        if (fills := fill_values(values, True)) is None:
            return None
        self._notes.append(fill_finding(path, fill := float(np.median(values[fills]))))
        return fill

    def read(self, box: Box) -> np.ndarray:
        """Return (H, W) float32, NaN where the height is not known."""
        with self._reading:
            data, valid = self._source.read(box)
        raster = self._source.raster
        if self._band:
            data = data[self._band[0] :][:1]
        if len(data) > 1 and not np.array_equal(data[:-1], data[1:], equal_nan=True):
            raise InputError(f"{self._source.path}: has {len(data)} bands, but a height has one")
        data, valid = split_nodata(data[:1], raster.nodatavals[:1], valid)
        if (fills := fill_values(data[0], True)) is not None:
            if (own := fills & valid).any():
                add_finding(self._notes, fill_finding(self._source.path, data[0][own][0]))
            valid = valid & ~fills
        height = data[0].astype(np.float32) * raster.scales[0] + raster.offsets[0]
        height[~valid] = np.nan
        return height
