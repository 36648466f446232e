"""Writing files so that a kill or a full disk leaves nothing that looks whole."""

import glob
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp

from filelock import FileLock, Timeout

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.support.fetching import public_name

StrPath = str | os.PathLike[str]
DRAFT = "draft"


def is_address(path: object) -> bool:
    """Whether it is meant as a URL. As a Path, one has lost the second of its slashes."""
    return bool(re.match(r"(?i)(https?|s3):/", str(path)))


def as_path(path: StrPath) -> Path:
    if is_address(path):
        raise InputError(
            f"{public_name(str(path))}: only the images and heights of `predict` can be "
            "addresses; download this file"
        )
    return Path(path).expanduser()


def check_output(out: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to write over an input, over a folder, or over a result without `overwrite`."""
    if out.is_dir():
        raise InputError(f"{out}: is a folder; give the name of a file to write")
    blocker = next((parent for parent in out.parents if parent.exists()), None)
    if blocker is not None and not blocker.is_dir():
        raise InputError(f"{out}: cannot be written, as {blocker} is not a folder")
    if not out.exists():
        return
    if any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: is an input of this command; write to another file")
    if not overwrite:
        raise InputError(f"{out}: already exists; pass --overwrite to replace it")


def check_folder(out: Path, names: Iterable[str], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to write the entries `names` of a folder over inputs, or without `overwrite`."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; give a folder")
    taken = [out.resolve() / name for name in names if (out / name).exists()]
    if taken and any(path.resolve().is_relative_to(entry) for path in inputs for entry in taken):
        raise InputError(f"{out}: holds an input of this command; write to another folder")
    if taken and not overwrite:
        raise InputError(f"{out}: already holds {taken[0].name}; pass --overwrite to replace it")


def sweep(parent: Path, name: str = "*") -> None:
    """Remove the drafts that killed processes left in `parent`."""
    for folder in parent.glob(f".{name}.*.partial"):
        # The draft of a live process is locked, or too new to have its lock yet.
        if (folder / "held").exists():
            with suppress(Timeout, OSError), FileLock(folder / "lock", timeout=0):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden folder beside `target`, and remove it afterwards."""
    made = [parent for parent in target.parents if not parent.exists()]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        sweep(target.parent, glob.escape(target.name[:50]))
        folder = Path(mkdtemp(".partial", f".{target.name[:50]}.", target.parent))
    except OSError as error:
        raise RunError(f"{target}: cannot be written ({error.strerror})") from error
    try:
        with FileLock(folder / "lock"):
            (folder / "held").touch()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # they are empty only if nothing came of the work
            for parent in made:
                parent.rmdir()


def publish(draft: Path, target: Path) -> None:
    """Flush a finished draft to disk and give it its name."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
    draft.replace(target)


def publish_folder(draft: Path, target: Path, last: str) -> None:
    """Move a draft's entries into `target`, ending with `last`, which names the others."""
    (target / last).unlink(missing_ok=True)
    for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == last):
        shutil.rmtree(target / entry.name, ignore_errors=True)
        publish(entry, target / entry.name)


@contextmanager
def atomic(target: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a path to write a file or folder to; it becomes `target` if the block succeeds.

    The draft has no extension unless a library needs `suffix`, so no search mistakes it for a
    result.
    """
    with scratch_beside(target) as folder:
        try:
            yield folder / f"{DRAFT}{suffix}"
            publish(folder / f"{DRAFT}{suffix}", target)
        except OSError as error:
            raise RunError(f"{target}: cannot be written ({error.strerror or error})") from error


def write_text(target: Path, text: str) -> None:
    with atomic(target) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
