"""The files that are read for a path, and marks that change when they do."""

import glob
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES, open_raster
from rsseg_tf.raster.reading.products import item_assets, product_file
from rsseg_tf.support import limits
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile


def backing_files(path: InputPath) -> list[InputPath]:
    """Return every file that is read for `path`: world files, a VRT's sources, a .dbf."""
    if isinstance(path, RemoteFile):
        return [path, *path.sidecars]
    if path.is_dir():
        return [file for file in sorted(path.rglob("*")) if file.is_file()]
    if assets := item_assets(path):
        return [path, *assets]
    if path.suffix.lower() not in RASTER_SUFFIXES:  # such as a database, or an .hdr beside data
        beside = path.parent.glob(f"{glob.escape(path.stem)}.*")
        own = (".hdr", ".prj", ".dat", ".map", ".aux.xml", "-wal", ".dbf", ".cpg", ".shx", ".mid")
        return [
            path,
            *sorted(file for file in beside if file != path and file.name.lower().endswith(own)),
        ]
    with open_raster(path, limits.CLASSES) as raster:
        sidecars = [Path(name) for name in raster.files[1:] if not name.endswith(".ovr")]
    return [path, *sidecars, *filter(None, [product_file(path)])]


def file_stamps(paths: Iterable[InputPath]) -> list[tuple[str, int, int]]:
    """Return the name, size and time of change of the files behind `paths`."""
    files = (file for path in paths for file in backing_files(path) if file.exists())
    return [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]


def image_key(paths: Iterable[InputPath]) -> str:
    """Return a short hash by which an image is known in any folder."""
    return digest_of([(path.name, path.stat().st_size) for path in paths])[:16]


def local_inputs(paths: Iterable[InputPath]) -> Iterator[Path]:
    """Yield what no output may replace: the local ones of `paths`, and the files behind them."""
    waiting, seen = list(paths), set[Path]()
    while waiting:
        if isinstance(path := waiting.pop(), RemoteFile) or path.resolve() in seen:
            continue
        seen.add(path.resolve())
        yield path
        # The sidecars of a GeoTIFF have names that no output can have, so it is not opened.
        if path.suffix.lower() not in (".tif", ".tiff"):
            with suppress(InputError):  # which whatever reads it reports
                waiting += backing_files(path)
