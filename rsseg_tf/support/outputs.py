"""Writing files so that a kill or a full disk leaves nothing that looks whole."""

import glob
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from tempfile import mkdtemp

from filelock import FileLock, Timeout

from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.support.native_names import native_path, plain
from rsseg_tf.support.url import is_url

StrPath = str | os.PathLike[str]
DRAFT = "draft"
# The statistics, overviews and mask of a raster that is replaced would show as the new one's.
STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")
_SWEPT = ContextVar[frozenset[Path]]("swept", default=frozenset())


def as_path(path: StrPath) -> Path:
    """Return the path of something that must be on this machine, such as an output."""
    if is_url(path):
        raise InputError(f"{path}: is a URL, but this must be a file or folder on your machine")
    # Path.expanduser would fail on a file that is called ~old.tif.
    return Path(os.path.expanduser(path))  # noqa: PTH111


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
        if (folder / "held").exists() or _was_never_held(folder):
            with suppress(Timeout, OSError), FileLock(folder / "lock", timeout=0):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def swept_once(folders: Iterable[Path]) -> Iterator[None]:
    """For writing many files, each of which would otherwise list its whole folder again."""
    token = _SWEPT.set(frozenset(folders))
    try:
        for folder in _SWEPT.get():
            sweep(folder)
        yield
    finally:
        _SWEPT.reset(token)


def _was_never_held(folder: Path) -> bool:
    """Whether a process was killed in the instant between making the folder and locking it."""
    with suppress(OSError):
        is_empty = all(entry.name == "lock" for entry in folder.iterdir())
        return is_empty and time.time() - folder.stat().st_mtime > 2
    return False


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden folder beside `target`, and remove it afterwards."""
    made = [parent for parent in target.parents if not parent.exists()]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        name = plain(target.name[:50])
        if target.parent not in _SWEPT.get():
            sweep(target.parent, glob.escape(name))
        folder = Path(mkdtemp(".partial", f".{name}.", target.parent))
    except OSError as error:
        raise RunError(f"{target}: cannot be written ({error.strerror})") from error
    try:
        with FileLock(folder / "lock"):
            (folder / "held").touch()
            yield native_path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # they are empty only if nothing came of the work
            for parent in made:
                parent.rmdir()


def remove(path: Path) -> None:
    """Delete a file if there is one. There is none whose name is too long."""
    if os.path.lexists(path):
        path.unlink()


def remove_sidecars(path: Path, suffixes: Iterable[str] = STALE_SIDECARS) -> None:
    for suffix in suffixes:
        remove(Path(f"{path}{suffix}"))


def write_failure(target: object, cause: BaseException) -> RunError:
    return RunError(f"{target}: not written; is the disk full? ({first_line(cause)})")


def publish(draft: Path, target: Path) -> None:
    """Flush a finished draft to disk and give it its name."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
    draft.replace(target)


def publish_folder(draft: Path, target: Path, last: str, earlier: Iterable[Path]) -> None:
    """Move a draft's files into `target`, ending with `last`, which names the others.

    `earlier` are the files there that this command wrote. They go, and all others stay.
    """
    names = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
    replaced = {target / last, *earlier}
    for path in (target / name for name in names):
        if path not in replaced and os.path.lexists(path):
            raise InputError(
                f"{path}: is not from this command, so it is not replaced; write to another folder"
            )
    (target / last).unlink(missing_ok=True)
    for path in replaced:
        remove(path)
        remove_sidecars(path)
    for name in sorted(names, key=lambda name: name == Path(last)):
        (target / name).parent.mkdir(exist_ok=True)
        publish(draft / name, target / name)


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
        # A file's name need not be UTF-8. JSON and YAML read such an escape back as it was.
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
