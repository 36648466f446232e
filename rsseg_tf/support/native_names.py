"""Names under which GDAL and other native libraries find a file, whatever it is really called.

They take `!` for an archive, `#` and `?` for parts of a URL, and braces and quotes for syntax,
and they cannot be given bytes that are not UTF-8. Such a file is reached through a link.
"""

import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

_ODD = re.compile(r'[!?#;{}"\x00-\x1f\ud800-\udfff]' + (r"|\\" if os.sep == "/" else ""))


def plain(name: str) -> str:
    return _ODD.sub("_", name)


@cache
def _links() -> TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return TemporaryDirectory(prefix="rsseg-tf-")


def _link(link: Path, target: Path) -> None:
    with suppress(FileExistsError):
        link.symlink_to(target, target.is_dir())


def native_path(path: os.PathLike[str]) -> Path:
    """Return a local path to the same file or folder, and to those beside it that belong to it."""
    real = Path(os.fspath(path)).absolute()
    if not _ODD.search(str(real)):
        return real
    has_odd_name = bool(_ODD.search(real.name))
    key = hashlib.sha256(os.fsencode(real if has_odd_name else real.parent)).hexdigest()[:16]
    folder = Path(_links().name, key)
    try:
        if not has_odd_name:
            _link(folder, real.parent)
            return folder / real.name
        folder.mkdir(exist_ok=True)
        _link(folder / plain(real.name), real)
        # The others too, as a VRT may name them. Those of this file's name come first.
        for entry in sorted(real.parent.iterdir(), key=lambda e: not e.name.startswith(real.stem)):
            _link(folder / plain(entry.name), entry)
    except OSError:  # Windows may allow no links
        return real
    return folder / plain(real.name)
