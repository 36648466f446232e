"""Reading a scene's image bands and heights by windows."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.raster.source import (
    AlignedRaster,
    has_alpha,
    has_own_mask,
    open_raster,
    palette_of,
    reading,
)

# No measurement comes near this; 3.4e38 and its negative stand for nodata, tagged or not.
HUGE = 1e30


def colour_channels(names: Sequence[str]) -> tuple[int, int, int]:
    """Return the bands that act as red, green and blue: by name, else the first three."""
    lower = [name.lower() for name in names]
    if {"red", "green", "blue"} <= set(lower):
        return lower.index("red"), lower.index("green"), lower.index("blue")
    return (0, 1, 2) if len(names) >= 3 else (0, 0, 0)


def blank_non_numbers(values: np.ndarray) -> np.ndarray:
    """Return floats as float32, with NaN for infinity and for huge values."""
    return np.where(np.abs(values) < HUGE, values, np.nan).astype(np.float32, copy=False)


def split_nodata(
    data: np.ndarray, tags: Sequence[float | None], valid: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return (bands, H, W) with NaN for each unusable value, and the pixels that have data.

    A pixel is nodata when all its bands are. In one band alone, a tag of 0 or an 8-bit tag is an
    ordinary dark or bright value, and any other tag is a hole in that band.
    """
    valid = np.ones(data.shape[1:], bool) if valid is None else valid
    is_float = data.dtype.kind == "f"
    if not is_float and all(tag is None for tag in tags):
        return data, valid
    values = np.array([np.nan if tag is None else tag for tag in tags])[:, None, None]
    with np.errstate(over="ignore"):
        tagged = data == (values.astype(data.dtype) if is_float else values)
    empty = tagged
    if is_float:
        data = blank_non_numbers(data)
        empty = tagged | np.isnan(data)
    valid = valid & ~empty.all(0)
    if data.dtype != np.uint8 and (holes := tagged & (values != 0) & valid).any():
        data = np.where(holes, np.float32(np.nan), data.astype(np.float32))
    return data, valid


class ImageReader:
    """The bands of one file, or of one file for each band."""

    def __init__(
        self,
        stack: ExitStack,
        paths: Sequence[Path],
        layouts: Sequence[Sequence[str]] = (),
        strict: bool = True,
    ) -> None:
        """`layouts` lists the band names that the image may have; `self.bands` is the one it has.

        Without layouts, or unless `strict`, any count is accepted; an alpha band is then a mask.
        """
        self.paths = list(paths)
        self._rasters = [stack.enter_context(open_raster(path)) for path in paths]
        self._palettes = [palette_of(raster) for raster in self._rasters]
        self.grid = Grid.of(self._rasters[0])
        for path, raster in zip(paths[1:], self._rasters[1:], strict=True):
            other = Grid.of(raster)
            if other.box != self.grid.box or (other.placed and not other.shares_pixels(self.grid)):
                raise InputError(f"{path}: is not on the grid of {paths[0]}; resample it first")
        alphas = sum(map(has_alpha, self._rasters))
        count = sum(map(self._band_count, self._rasters, self._palettes))
        fitting = [names for n in (count, count - alphas) for names in layouts if len(names) == n]
        if layouts and strict and not fitting:
            wanted = " or ".join(dict.fromkeys(f"{len(n)} ({listing(n, 16)})" for n in layouts))
            raise InputError(f"{listing(paths)}: has {count} band(s), but {wanted} are expected")
        self.bands = list(
            fitting[0] if fitting else (f"band{i + 1}" for i in range(count - alphas))
        )
        self._alpha_is_mask = len(self.bands) < count

    @staticmethod
    def _band_count(raster: DatasetReader, palette: np.ndarray | None) -> int:
        if palette is None:
            return int(raster.count)
        return 1 if (palette[:, :3] == palette[:, :1]).all() else 3

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return (bands, H, W) in the file's type, and which pixels have data."""
        parts, tags, valid = [], [], np.ones(box.shape, bool)
        for path, raster, palette in zip(self.paths, self._rasters, self._palettes, strict=True):
            with reading(path):
                data = raster.read(window=box.window)
                if has_own_mask(raster):
                    valid &= raster.read_masks(1, window=box.window) != 0
            nodata = raster.nodatavals
            if palette is not None:
                colours = np.moveaxis(palette[data[0]], -1, 0)
                data, nodata = colours[: self._band_count(raster, palette)], (None,) * 3
                valid &= colours[3] != 0
            elif self._alpha_is_mask and has_alpha(raster):
                data, valid = data[:-1], valid & (data[-1] != 0)
            parts.append(data)
            tags.extend(nodata[: len(data)])
        return split_nodata(np.concatenate(parts) if len(parts) > 1 else parts[0], tags, valid)


class HeightReader:
    """A DSM or nDSM on its image's grid, with the file's scale and offset applied."""

    def __init__(self, stack: ExitStack, path: Path, grid: Grid) -> None:
        self._source = AlignedRaster(stack, path, grid, Resampling.bilinear, slack=1)

    def read(self, box: Box) -> np.ndarray:
        """Return (H, W) float32, NaN where the height is not known."""
        data, valid = self._source.read(box)
        raster = self._source.raster
        if len(data) > 1 and not np.array_equal(data[:-1], data[1:], equal_nan=True):
            raise InputError(f"{self._source.path}: has {len(data)} bands, but a height has one")
        data, valid = split_nodata(data[:1], raster.nodatavals[:1], valid)
        height = data[0].astype(np.float32) * raster.scales[0] + raster.offsets[0]
        height[~valid] = np.nan
        return height
