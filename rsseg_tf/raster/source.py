"""Opening rasters within the limits, and reading one onto another's grid."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.support import limits

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
RASTER_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".img", ".bmp")
VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")

# GDAL's block cache would otherwise grow to 5 % of the machine's memory.
os.environ.setdefault("GDAL_CACHEMAX", "128")
# Both decoders would otherwise return a truncated file as grey or black pixels.
os.environ.setdefault("GDAL_ERROR_ON_LIBJPEG_WARNING", "TRUE")
os.environ.setdefault("GDAL_PNG_WHOLE_IMAGE_OPTIM", "NO")
# Plain pictures are ordinary input here, and nodata, masks and alpha are each handled.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
warnings.filterwarnings("ignore", category=NodataShadowWarning)


def open_raster(path: Path, most_bands: int = limits.BANDS) -> DatasetReader:
    """Open a raster for reading. A handle must not serve two threads at once."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty; copy or download it again")
    try:
        raster = rasterio.open(path.absolute())
    except GDAL_ERRORS as error:
        cause = first_line(error).replace(str(path.absolute()), path.name)
        raise InputError(f"{path}: not a raster that GDAL can open ({cause})") from None
    if problem := _beyond_limits(raster, most_bands):
        raster.close()
        raise InputError(f"{path}: {problem}")
    return raster


def _beyond_limits(raster: DatasetReader, most_bands: int) -> str | None:
    if not 1 <= raster.count <= most_bands:
        return f"has {raster.count} bands; the limit is 1 to {most_bands}"
    if max(raster.shape) > limits.SIDE or raster.width * raster.height > limits.PIXELS:
        return (
            f"is {raster.width:,} x {raster.height:,} px, beyond the limit of {limits.SIDE:,} "
            f"a side and {limits.PIXELS:,} in all; cut it into parts"
        )
    pixels, size = raster.width * raster.height, Path(raster.name).stat().st_size
    if raster.driver in ("GTiff", "PNG", "JPEG", "BMP") and pixels > max(
        limits.FROM_PIXELS, limits.PIXELS_PER_BYTE * size
    ):
        return (
            f"claims {raster.width:,} x {raster.height:,} px in {size:,} bytes, "
            "beyond the limit of "
            f"{limits.PIXELS_PER_BYTE:,} px a byte; it is empty or damaged"
        )
    if "complex" in raster.dtypes[0]:
        return "holds complex numbers; convert them to amplitude first"
    rows, columns = raster.block_shapes[0]
    if rows * columns * raster.count * np.dtype(raster.dtypes[0]).itemsize > limits.BLOCK_BYTES:
        return (
            f"is stored in blocks of {columns:,} x {rows:,} px, beyond the limit of 1 GiB; "
            "rewrite it with gdal_translate -co TILED=YES"
        )
    return None


def backing_files(path: Path) -> list[Path]:
    """Return every file that is read for `path`: world files, a VRT's sources, a .dbf."""
    if path.suffix.lower() == ".shp":
        return [path, *(path.with_suffix(suffix) for suffix in (".dbf", ".prj", ".cpg"))]
    if path.suffix.lower() in VECTOR_SUFFIXES:
        return [path, Path(f"{path}-wal")]
    with open_raster(path) as raster:
        return [path, *(Path(name) for name in raster.files[1:] if not name.endswith(".ovr"))]


def file_stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Return the name, size and time of change of the files behind `paths`."""
    files = [file for path in paths for file in backing_files(path) if file.exists()]
    return [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]


@contextmanager
def single_pass(band_bytes: int) -> Iterator[None]:
    """Shrink GDAL's cache to one band of rows, for work that never goes back further."""
    before = get_gdal_config("GDAL_CACHEMAX")
    set_gdal_config("GDAL_CACHEMAX", min(before, max(32 << 20, band_bytes)))
    try:
        yield
    finally:
        set_gdal_config("GDAL_CACHEMAX", before)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn GDAL's failure to decode into a refusal that names the file."""
    try:
        yield
    except GDAL_ERRORS as error:
        cause = first_line(error.__cause__ or error)
        raise InputError(f"{path}: truncated or damaged; copy it again ({cause})") from None


def has_alpha(raster: DatasetReader) -> bool:
    return bool(raster.count > 1 and raster.colorinterp[-1] == ColorInterp.alpha)


def has_own_mask(raster: DatasetReader) -> bool:
    """Whether the raster has a mask band, as opposed to one that GDAL infers."""
    return list(raster.mask_flag_enums[0]) == [MaskFlags.per_dataset]


def palette_of(raster: DatasetReader) -> np.ndarray | None:
    """Return a palette raster's colours as (entries, RGBA), or None for any other raster."""
    if raster.count != 1 or raster.colorinterp[0] != ColorInterp.palette:
        return None
    entries = raster.colormap(1)
    colours = np.zeros((max(256, len(entries)), 4), np.uint8)
    colours[list(entries)] = list(entries.values())
    return colours


class AlignedRaster:
    """A height or label raster, read on the grid of its image."""

    def __init__(
        self, stack: ExitStack, path: Path, grid: Grid, resampling: Resampling, slack: int = 0
    ) -> None:
        """`slack` is how many pixels the raster may be short; its edge is then repeated."""
        self.path = path
        self.raster = stack.enter_context(open_raster(path))
        self._warped: WarpedVRT | None = None
        own = Grid.of(self.raster)
        gap = max(abs(own.height - grid.height), abs(own.width - grid.width))
        located = own.placed and grid.placed
        if gap <= slack and (not located or own.shares_pixels(grid)):
            return
        if not located:
            raise InputError(
                f"{path}: is {own.size_text} but its image is {grid.size_text}, and without "
                "georeferencing on both they cannot be aligned"
            )
        if not grid.overlaps(own):
            if gap == 0 and not own.crs:
                return  # no CRS but the image's size: its transform is some tool's default
            raise InputError(f"{path}: does not overlap its image; check the file and its CRS")
        # The warper needs a CRS; where a file has none, both lie in the same plane.
        plane = grid.crs or own.crs or CRS.from_epsg(3857)
        options: dict[str, Any] = {"nodata": None, "src_nodata": None}
        if resampling != Resampling.nearest:
            options = {"nodata": np.nan, "dtype": "float32"}
        elif not has_alpha(self.raster):
            options["add_alpha"] = True
        warped = WarpedVRT(
            self.raster,
            src_crs=own.crs or plane,
            crs=plane,
            transform=grid.transform,
            width=grid.width,
            height=grid.height,
            resampling=resampling,
            tolerance=1e-6,
            **options,
        )
        self._warped = stack.enter_context(warped)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        """Return (bands, H, W) without alpha, and where it is valid if alpha or a mask says."""
        source = self._warped or self.raster
        top, left = min(box.top, source.height - 1), min(box.left, source.width - 1)
        inside = Box(top, left, min(box.bottom, source.height), min(box.right, source.width))
        valid = None
        with reading(self.path):
            data = source.read(window=inside.window)
            if has_alpha(source):
                data, valid = data[:-1], data[-1] != 0
            elif self._warped is None and has_own_mask(source):
                valid = source.read_masks(1, window=inside.window) != 0
        if inside.shape != box.shape:
            short = [(0, want - got) for want, got in zip(box.shape, inside.shape, strict=True)]
            data = np.pad(data, [(0, 0), *short], "edge")
            valid = None if valid is None else np.pad(valid, short, "edge")
        return data, valid
