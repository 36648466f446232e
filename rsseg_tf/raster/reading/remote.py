"""GeoTIFFs on a server, read in parts. GDAL reads through Python, and never sees an address.

An exception cannot pass through GDAL, which also takes some failed reads for a missing mask or
overview and goes on. So a failure is kept on the file, and ends every later use of it.
"""

import io
from pathlib import Path
from typing import Any

import rasterio
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError
from rsseg_tf.support.remote.download import RangeReader
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile

_STEM = "remote"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # the last two are BigTIFF


class _Stream(io.RawIOBase):
    def __init__(self, download: RangeReader, owner: RemoteFile) -> None:
        self._download, self._owner, self._at = download, owner, 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = (0, self._at, self._download.first.total)[whence] + offset
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop = self._download.first.total if size < 0 else self._at + size
        try:
            check_reads(self._owner)
            content = self._download.read(self._at, stop)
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
    if b"<VRTDataset" in (head := path.download.first.content)[:1024]:
        raise InputError(f"{path}: is a VRT; download it with its sources, or name those")
    if head[:4] not in _TIFF:
        return None
    name = f"{_STEM}.tif"
    files = {name: path} | {
        name + own.name.removeprefix(path.name)
        if own.name.startswith(path.name)
        else _STEM + own.suffix: own
        for own in path.companions
    }

    def opener(wanted: str, mode: str = "rb") -> _Stream:
        if (file := files.get(Path(wanted).name)) is None:
            raise FileNotFoundError(wanted)
        return _Stream(file.download, path)

    try:
        raster = rasterio.open(name, driver="GTiff", opener=opener, **options)
        # GDAL looks for a mask on first use, but rasterio knows `opener` only in this context.
        _ = raster.mask_flag_enums
        return raster
    finally:
        check_reads(path)
