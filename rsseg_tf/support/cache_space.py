"""Keeping the cache within its limit, without taking anything from a running job.

A job lists the entries that it uses in a lease, which counts for as long as its process holds the
lease's lock. Listing and evicting exclude each other.
"""

import math
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4
from zlib import crc32

from filelock import BaseFileLock, FileLock, Timeout

from rsseg_tf.errors import InputError
from rsseg_tf.support.cache_folder import KINDS, cache_folder
from rsseg_tf.support.outputs import sweep

LIMIT_GB = 20.0
STRIPES = 256  # entries share this many lock files, which therefore never need to be deleted

_leases: dict[Path, tuple[Path, BaseFileLock]] = {}  # this process's, by their folder
_guard = threading.Lock()
_jobs = 0


class Entry(NamedTuple):
    """One item of the cache: its kind, its size in bytes, and whether a running job uses it."""

    path: Path
    kind: str
    size: int
    used_at: float
    in_use: bool


def limit() -> float:
    text = os.environ.get("RSSEG_TF_CACHE_GB") or str(LIMIT_GB)
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text) * 1e9
    raise InputError(f"RSSEG_TF_CACHE_GB: expected a number of gigabytes; got {text!r}")


def _lock(name: str) -> BaseFileLock:
    (folder := cache_folder("locks")).mkdir(parents=True, exist_ok=True)
    return FileLock(folder / name, thread_local=False)


@contextmanager
def using_cache() -> Iterator[None]:
    """Give up this process's claims when its last such block ends. Other claims end with it."""
    global _jobs
    with _guard:
        _jobs += 1
    try:
        yield
    finally:
        with _guard:
            _jobs -= 1
            while _leases and not _jobs:
                _leases.popitem()[1][1].release()


def claim(entry: Path) -> None:
    """Keep `entry` from eviction from now on, and count it as just used."""
    with _guard, _lock("index"):
        if (folder := cache_folder("locks")) not in _leases:
            lock = _lock(f"{(name := uuid4().hex)}.held")
            lock.acquire()
            _leases[folder] = folder / f"{name}.lease", lock
        with _leases[folder][0].open("a", encoding="utf-8") as lease:
            lease.write(f"{entry.parent.name}/{entry.name}\n")
    with suppress(OSError):
        os.utime(entry)


@contextmanager
def claimed(entry: Path) -> Iterator[None]:
    """Claim `entry`. Inside the block, no other job makes or opens it."""
    claim(entry)
    entry.parent.mkdir(parents=True, exist_ok=True)
    with _lock(f"{entry.parent.name}-{crc32(entry.name.encode()) % STRIPES}"):
        yield


def _in_use() -> set[str]:
    used = set[str]()
    for lease in cache_folder("locks").glob("*.lease"):
        try:
            with FileLock(lease.with_suffix(".held"), timeout=0):
                lease.unlink()
            lease.with_suffix(".held").unlink(missing_ok=True)
        except Timeout:
            used.update(lease.read_text(encoding="utf-8").split())
    return used


def _entries() -> list[Entry]:
    found, used = [], _in_use()
    for kind in KINDS:
        sweep(cache_folder(kind))
        # Only names that this package gives, in case the variable points at a folder of others.
        for path in cache_folder(kind).glob("[0-9a-f]" * 12 + "*"):
            with suppress(OSError):  # it is being replaced
                files = (
                    [own for own in path.rglob("*") if own.is_file()] if path.is_dir() else [path]
                )
                size = sum(file.stat().st_size for file in files)
                found.append(
                    Entry(path, kind, size, path.stat().st_mtime, f"{kind}/{path.name}" in used)
                )
    return sorted(found, key=lambda entry: entry.used_at)


def trim(most: float | None = None) -> list[Entry]:
    """Evict what was used longest ago until `most` bytes are left, and return the rest."""
    most, kept = limit() if most is None else most, []
    with _lock("index"):
        entries = _entries()
        total = sum(entry.size for entry in entries)
        for entry in entries:
            if entry.in_use or total <= most:
                kept.append(entry)
                continue
            total -= entry.size
            shutil.rmtree(entry.path, ignore_errors=True)
            with suppress(OSError):
                entry.path.unlink()
    return kept


def cache(*, clear: bool = False) -> list[Entry]:
    """List what the cache holds. `clear` first deletes all that no running job uses."""
    return trim(-1 if clear else math.inf)
