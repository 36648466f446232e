"""Where decoded scenes and converted models are kept. The folder can be deleted at any time."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from rsseg_tf.support.console import note

KINDS = {
    "scenes": "decoded scenes",
    "onnx": "converted models",
    "banks": "feature banks of train",
    "features": "features of teach and outline",
    "downloads": "downloaded files",
    "maps": "maps of compare",
    "sheets": "sheets of inspect",
    "leaks": "overlaps of splits",
}


def cache_folder(kind: str) -> Path:
    root = os.environ.get("RSSEG_TF_CACHE") or user_cache_path("rsseg_tf")
    return _usable(Path(root).expanduser()) / kind


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and try it, as its permissions do not tell of every mount."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _usable(root: Path) -> Path:
    """Parts of a cache may belong to another user, such as the root of a container."""
    parts = [root / kind for kind in (*KINDS, "locks") if os.path.lexists(root / kind)]
    if all(map(is_writable, [root, *parts])):
        return root
    other = _temporary_root()
    note(f"{root}: cannot be written, so the cache is {other}; RSSEG_TF_CACHE names another")
    return other


def _temporary_root() -> Path:
    """Return the same folder each time, unless someone else could write to it."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"rsseg_tf-cache-{user}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        is_private = os.name == "nt" or (found.st_uid == user and not found.st_mode & 0o022)
        if is_private and not folder.is_symlink() and is_writable(folder):
            return folder
    return Path(tempfile.mkdtemp(prefix=f"{folder.name}-"))
