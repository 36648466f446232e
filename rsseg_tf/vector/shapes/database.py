"""A GeoPackage as the SQLite database that it is, which other programs may have open."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath

WAIT_SECONDS = 10.0  # for another program to finish its own writing


class FileBusy(InputError):
    """Another program is writing to a file, so the same call may succeed later."""

    def __init__(self, path: InputPath) -> None:
        super().__init__(
            f"{path}: another program is writing to it, so it is left as it is; save your edits "
            "there, or close it"
        )


def _header(path: InputPath) -> bytes:
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return b""
    with path.open("rb") as file:
        return header if (header := file.read(28)).startswith(b"SQLite format 3\0") else b""


def is_database(path: InputPath) -> bool:
    return bool(_header(path))


def commit_count(path: Path) -> int | None:
    """Return SQLite's file change counter, which a database in WAL mode does not keep."""
    header = _header(path)
    return int.from_bytes(header[24:]) if header[18:19] == b"\1" else None


@contextmanager
def opened(path: InputPath, wait: float | None = None) -> Iterator[sqlite3.Connection]:
    """The journal mode stays as it is. QGIS cannot view a layer that we switch to WAL."""
    address, wait = f"{native_path(path).as_uri()}?mode=rw", wait or WAIT_SECONDS
    try:
        with closing(sqlite3.connect(address, wait, isolation_level=None, uri=True)) as database:
            yield database
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise FileBusy(path) from None
        kind = RunError if re.search("full|I/O|readonly", str(error)) else InputError
        raise kind(f"{path}: cannot be used, and is left as it is ({error})") from None


def recover(path: InputPath, wait: float | None = None) -> None:
    """Wait for a writer, and roll back what a killed one has begun, which GDAL's reader cannot."""
    with opened(path, wait) as database:
        database.execute("PRAGMA schema_version")


def recover_if_interrupted(path: InputPath) -> None:
    if isinstance(path, Path) and os.path.lexists(f"{path}-journal") and is_database(path):
        recover(path)


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[None]:
    """All changes of the block are on disk when it ends, or none is."""
    database.execute("PRAGMA synchronous = EXTRA")
    # Up to so many pages wait in memory, so a kill before the commit leaves nothing to roll back.
    database.execute("PRAGMA cache_spill = 30000")
    with database:
        database.execute("BEGIN EXCLUSIVE")
        yield
