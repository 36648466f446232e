"""Opening rasters within the limits."""

import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError, first_line, listing
from rsseg_tf.raster.grids.grid import GDAL_ERRORS
from rsseg_tf.raster.reading.remote import check_reads, open_in_parts
from rsseg_tf.support import limits
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath

RASTER_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".img", ".bmp")
FOLDER_RASTERS = (".safe", ".zarr")
# Variables of coordinates, and the picture that a Sentinel-2 product has beside its bands.
_NO_MEASUREMENT = re.compile(
    r"[:/](lat|lon|latitude|longitude|\w+_bnds|\w+_bounds)$|:(TCI|PREVIEW):EPSG_\d+$", re.IGNORECASE
)

# GDAL's block cache would otherwise grow to 5 % of the machine's memory.
os.environ.setdefault("GDAL_CACHEMAX", "128")
# Both decoders would otherwise return a truncated file as grey or black pixels.
os.environ.setdefault("GDAL_ERROR_ON_LIBJPEG_WARNING", "TRUE")
os.environ.setdefault("GDAL_PNG_WHOLE_IMAGE_OPTIM", "NO")
# Plain pictures are ordinary input here, and nodata, masks and alpha are each handled.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
warnings.filterwarnings("ignore", category=NodataShadowWarning)


def open_raster(path: InputPath, most_bands: int = limits.BANDS) -> DatasetReader:
    """Open a raster for reading. A handle must not serve two threads at once."""
    raster = _open(path)
    if raster.count == 0 and (variables := raster.subdatasets):
        raster.close()
        names = listing(name.rsplit(":", 1)[-1] for name in variables)
        raise InputError(
            f"{path}: holds several rasters ({names}) where one is expected; "
            "copy that one out with gdal_translate"
        )
    return _within_limits(raster, path, most_bands)


def open_variables(stack: ExitStack, path: InputPath) -> list[DatasetReader]:
    """Open an image: one raster, or each that a container such as NetCDF holds."""
    raster = stack.enter_context(_open(path))
    if raster.count or not raster.subdatasets:
        return [_within_limits(raster, path, limits.BANDS)]
    if len(raster.subdatasets) > limits.BANDS:
        raise InputError(f"{path}: holds more rasters than the limit of {limits.BANDS} bands")
    # As GDAL spells them, since rasterio's own list drops the quotes around a path.
    names = [name for key, name in raster.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    with reading(path):
        variables = [
            stack.enter_context(rasterio.open(name))
            for name in names
            if not _NO_MEASUREMENT.search(name)
        ]
    if not variables:
        raise InputError(f"{path}: holds only coordinates or previews, and no image")
    return [_within_limits(variable, path, limits.BANDS) for variable in variables]


def open_overview(path: InputPath, whole: DatasetReader, level: int) -> DatasetReader:
    with reading(path):
        remote = open_in_parts(path, overview_level=level)
        return remote or rasterio.open(whole.name, overview_level=level)


def _open(path: InputPath) -> DatasetReader:
    if path.is_dir() and path.suffix.lower() not in FOLDER_RASTERS:
        raise InputError(f"{path}: is a folder")
    try:
        is_empty = path.stat().st_size == 0 and path.is_file()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file") from None
    if is_empty:
        raise InputError(f"{path}: the file is empty; copy or download it again")
    with reading(path):
        if remote := open_in_parts(path):
            return remote
    name = str(local := native_path(path))
    if path.suffix.lower() == ".safe":
        name = str(next(local.glob("MTD_MSIL*.xml"), name))
    elif path.suffix.lower() == ".zip":
        members = archive_members(path)
        inside = [member for member in members if Path(member).match("MTD_MSIL*.xml")]
        inside = inside or [
            member for member in members if member.lower().endswith(RASTER_SUFFIXES)
        ]
        if len(inside) != 1:
            raise InputError(f"{path}: holds {len(inside)} rasters, not one; unpack it first")
        name = f"/vsizip/{{{name}}}/{inside[0]}"
    try:
        return rasterio.open(name)
    except GDAL_ERRORS as error:
        cause = first_line(error).replace(name, path.name)
        cause = re.sub(r"(?i)[;.]\s+[^;.]*(prefix|driver explicitly).*", "", cause)
        raise InputError(f"{path}: not a raster that GDAL can open ({cause})") from None


def archive_members(path: InputPath) -> list[str]:
    """List a zip file, and refuse one that unpacks beyond the limits or holds another."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path}: not a whole zip file ({first_line(error)})") from None
    unpacked = sum(entry.file_size for entry in entries)
    if len(entries) > limits.ARCHIVE_MEMBERS or unpacked > limits.VECTOR_BYTES:
        raise InputError(
            f"{path}: unpacks beyond the limit of {limits.ARCHIVE_MEMBERS:,} files and "
            f"{limits.VECTOR_BYTES >> 30} GiB; unpack it yourself"
        )
    names = [entry.filename for entry in entries if not entry.is_dir()]
    if any(name.lower().endswith(".zip") for name in names):
        raise InputError(
            f"{path}: holds another zip file, beyond the limit of one level; unpack it"
        )
    return [name for name in names if "__MACOSX" not in name and Path(name).name[0] != "."]


def is_raster(path: InputPath) -> bool:
    """Whether a file is meant as a raster: by a usual extension, or else as GDAL opens it."""
    if path.suffix.lower() in RASTER_SUFFIXES:
        return True
    try:
        with _open(path) as raster:
            return bool(raster.count or raster.subdatasets)
    except InputError:
        return False


def _within_limits(raster: DatasetReader, path: InputPath, most_bands: int) -> DatasetReader:
    if problem := _beyond_limits(raster, path.stat().st_size, most_bands):
        raster.close()
        raise InputError(f"{path}: {problem}")
    return raster


def _beyond_limits(raster: DatasetReader, size: int, most_bands: int) -> str | None:
    if not 1 <= raster.count <= most_bands:
        return f"has {raster.count} bands; the limit is 1 to {most_bands}"
    pixels = raster.width * raster.height
    if max(raster.shape) > limits.SIDE or pixels > limits.PIXELS:
        return (
            f"is {raster.width:,} x {raster.height:,} px, beyond the limit of {limits.SIDE:,} "
            f"a side and {limits.PIXELS:,} in all; cut it into parts"
        )
    most_pixels = max(limits.FROM_PIXELS, limits.PIXELS_PER_BYTE * size)
    if raster.driver in ("GTiff", "PNG", "JPEG", "BMP") and pixels > most_pixels:
        return (
            f"claims {raster.width:,} x {raster.height:,} px in {size:,} bytes, beyond the limit "
            f"of {limits.PIXELS_PER_BYTE:,} px a byte; it is empty or damaged"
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
def reading(path: InputPath) -> Iterator[None]:
    """Turn GDAL's failure to decode into a refusal that names the file."""
    try:
        yield
    except GDAL_ERRORS as error:
        cause = first_line(error.__cause__ or error)
        raise InputError(f"{path}: truncated or damaged; copy it again ({cause})") from None
    finally:
        check_reads(path)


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
