"""GeoTIFFs on a server, read in parts. GDAL reads through Python, and never sees a URL.

An exception cannot pass through GDAL, which also takes some failed reads for a missing mask or
overview and goes on. So a failure is kept on the file, and ends every later use of it.
"""

import io
from pathlib import Path
from typing import Any

import rasterio
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError
from rsseg_tf.support.remote.range_reader import RangeReader
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile

_STEM = "remote"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # the last two are BigTIFF


class _RangeStream(io.RawIOBase):
    def __init__(self, reader: RangeReader, owner: RemoteFile) -> None:
        self._reader, self._owner, self._at = reader, owner, 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = (0, self._at, self._reader.first.total)[whence] + offset
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop = self._reader.first.total if size < 0 else self._at + size
        try:
            check_reads(self._owner)
            content = self._reader.read(self._at, stop)
        except BaseException as error:
            self._owner.failure = error
            return b""
        self._at += len(content)
        return content


def check_reads(path: InputPath) -> None:
    """Raise what went wrong while GDAL read from a server."""
    if isinstance(path, RemoteFile) and path.failure is not None:
        raise path.failure from None


def open_in_parts(path: InputPath, **options: Any) -> DatasetReader | None:
    """Open a GeoTIFF on a server. Any other file is not read in parts, and gives None."""
    if not isinstance(path, RemoteFile):
        return None
    if b"<VRTDataset" in (head := path.reader.first.content)[:1024]:
        raise InputError(f"{path}: is a VRT; download it with its sources, or name those")
    if head[:4] not in _TIFF:
        return None
    name = f"{_STEM}.tif"
    files = {name: path}
    for own in path.sidecars:
        extends = own.name.startswith(path.name)
        files[name + own.name.removeprefix(path.name) if extends else _STEM + own.suffix] = own

    def opener(wanted: str, mode: str = "rb") -> _RangeStream:
        if (file := files.get(Path(wanted).name)) is None:
            raise FileNotFoundError(wanted)
        return _RangeStream(file.reader, path)

    try:
        raster = rasterio.open(name, driver="GTiff", opener=opener, **options)
        # GDAL looks for a mask on first use, but rasterio knows `opener` only in this context.
        _ = raster.mask_flag_enums
        return raster
    finally:
        check_reads(path)
