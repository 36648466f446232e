"""Reading label rasters as class indices."""

from contextlib import ExitStack

import numpy as np
from rasterio.enums import Resampling

from rsseg_tf.errors import InputError
from rsseg_tf.raster.bands.nodata import HUGE
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.decoder import LabelDecoder, pack
from rsseg_tf.raster.reading.aligned import AlignedRaster
from rsseg_tf.raster.reading.files import has_alpha, palette_of, reading
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath


class LabelKeys:
    """A label raster as one integer a pixel: a packed colour or a value."""

    def __init__(self, stack: ExitStack, path: InputPath, grid: Grid) -> None:
        self.path = path
        self._source = AlignedRaster(stack, path, grid, Resampling.nearest)
        raster = self._source.raster
        bands = raster.count - has_alpha(raster)
        if bands not in (1, 3, 4):
            raise InputError(f"{path}: has {raster.count} bands; a label has 1, or RGB or RGBA")
        self.colours = bands > 1
        self.palette = palette_of(raster)
        self.lossy = raster.driver == "JPEG" or "jpeg" in str(raster.compression).lower()
        self.nodata: int | None = None
        if raster.nodata is not None and abs(raster.nodata) < 2**62:
            self.nodata = int(raster.nodata) * (0x010101 if self.colours else 1)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the keys, and the pixels that no mask, alpha or NaN rules out."""
        data, valid = self._source.read(box)
        valid = np.ones(box.shape, bool) if valid is None else valid
        if len(data) == 4:  # an alpha band that is not tagged as one
            data, valid = data[:3], valid & (data[3] != 0)
        if data.dtype.kind == "f":
            valid &= (np.abs(data) < HUGE).all(0)
            data = np.where(valid, data, 0)
            if (fraction := data[data != np.round(data)]).size:
                raise InputError(
                    f"{self.path}: holds fractions such as {fraction[0]:g}, but labels are whole "
                    "numbers; resample labels by nearest neighbour"
                )
            data = data.astype(np.int64)
        if not self.colours:
            return data[0], valid
        if data.dtype != np.uint8 and (data.max() > 255 or data.min() < 0):
            raise InputError(f"{self.path}: has three bands with values beyond 0 to 255")
        return pack(data), valid

    def used_entries(self) -> np.ndarray:
        """Return the palette entries that occur in the file."""
        raster, used = self._source.raster, np.zeros(1 << 16, bool)
        with reading(self.path):
            for box in Grid.of(raster).box.strips():
                used[raster.read(1, window=box.window)] = True
        return np.flatnonzero(used)


class RasterLabels:
    """A label raster decoded through a class table, on its image's grid."""

    def __init__(self, stack: ExitStack, path: InputPath, table: ClassTable, grid: Grid) -> None:
        self._keys = keys = LabelKeys(stack, path, grid)
        self._decoder = LabelDecoder(table, keys.colours, keys.lossy)
        self._notes: list[Finding] = []
        self._colour_of: np.ndarray | None = None
        if keys.palette is not None:
            self._choose_palette_reading(table, keys.palette)
        self._nodata = keys.nodata
        if self._nodata is not None and self._names_a_class(self._nodata, len(table)):
            self._nodata = None
            remark = "its nodata value is also a class, and is read as the class"
            self._notes.append(Finding("label-reading", remark, file=path))

    def _names_a_class(self, key: int, classes: int) -> bool:
        # A palette's nodata entry has an arbitrary colour, which names nothing.
        return self._colour_of is None and self._decoder.exact.get(key, classes) < classes

    def _choose_palette_reading(self, table: ClassTable, palette: np.ndarray) -> None:
        """Read a palette by its colours, unless only its indices are in the table."""
        by_colour, colour_of = LabelDecoder(table, colours=True), pack(palette.T)
        used = [entry for entry in self._keys.used_entries() if entry != self._keys.nodata]
        has_values = any(entry.color is None or entry.value is not None for entry in table.classes)
        colours_known = all(colour_of[entry] in by_colour.exact for entry in used)
        indices_known = all(entry in self._decoder.exact for entry in used)
        has_colours = any(entry.color for entry in table.classes)
        if not has_values or (colours_known and (has_colours or not indices_known)):
            self._decoder, self._colour_of = by_colour, colour_of

    def read(self, box: Box) -> np.ndarray:
        keys, valid = self._keys.read(box)
        if self._nodata is not None:
            valid &= keys != self._nodata
        if self._colour_of is not None and self._keys.palette is not None:
            valid &= self._keys.palette[:, 3][keys] != 0
            keys = self._colour_of[keys]
        return self._decoder(keys, valid)

    @property
    def is_clean(self) -> bool:
        return self.inexact_pixels == 0

    @property
    def inexact_pixels(self) -> int:
        return self._decoder.tally.near + self._decoder.tally.unknown.total()

    def verdict(self) -> list[Finding]:
        """After the last read: refuse unknown classes, or return notes."""
        return self._notes + self._decoder.verdict(self._keys.path)
