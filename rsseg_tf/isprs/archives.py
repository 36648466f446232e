"""Finding files in a download: folders and archives, nested in any way."""

import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import IO, Any

import rarfile

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support import limits
from rsseg_tf.support.console import note
from rsseg_tf.support.remote.remote_file import InputPath

ARCHIVES = (".zip", ".rar", ".tar", ".tar.gz", ".tgz")
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, rarfile.Error, zlib.error, EOFError, RuntimeError)


@dataclass(frozen=True)
class Member:
    """A file of the download. `place` is its path through every archive around it."""

    place: PurePosixPath
    size: int
    content: Path | Callable[[], IO[bytes] | None]


class ArchiveTree:
    """Lists a download, and unpacks what is asked for under names of its own choosing.

    No path inside an archive is ever used on disk, so no member can land outside `scratch`.
    """

    def __init__(self, stack: ExitStack, root: InputPath, scratch: Path) -> None:
        if not root.exists():
            raise InputError(f"{root}: no such file or folder")
        self._stack, self._scratch, self._listed_bytes, self._listed = stack, scratch, 0, 0
        if root.is_dir() and not isinstance(root, Path):
            raise InputError(f"{root}: is a folder on a server; give an archive, or download it")
        root = Path(root)
        files = sorted(p for p in root.rglob("*") if p.is_file()) if root.is_dir() else [root]
        base = root if root.is_dir() else root.parent
        top = [
            Member(PurePosixPath(p.relative_to(base).as_posix()), p.stat().st_size, p)
            for p in files
        ]
        self.members = {member.place: member for member in self._expand(top, 0)}

    def _expand(self, members: list[Member], depth: int) -> Iterator[Member]:
        for member in members:
            if any(
                part == "__MACOSX" or (part[0] == "." and part != "..")
                for part in member.place.parts
            ):
                continue
            if not member.place.name.lower().endswith(ARCHIVES):
                yield member
                continue
            if depth >= limits.ARCHIVE_DEPTH:
                raise InputError(f"{member.place}: archives are nested beyond the limit of {depth}")
            try:
                inside = self._list(member)
            except _DAMAGE as error:
                raise _damaged(member, error) from None
            self._listed += len(inside)
            self._listed_bytes += sum(entry.size for entry in inside)
            if self._listed > limits.ARCHIVE_MEMBERS or self._listed_bytes > limits.ARCHIVE_BYTES:
                raise InputError(
                    f"{member.place}: unpacks beyond the limit of {limits.ARCHIVE_MEMBERS:,} files "
                    f"and {limits.ARCHIVE_BYTES >> 30} GiB"
                )
            yield from self._expand(inside, depth + 1)

    def _list(self, member: Member) -> list[Member]:
        path, name = self._file(member, self._scratch), member.place.name.lower()
        archive: Any
        if name.endswith((".zip", ".rar")):
            kind = zipfile.ZipFile if name.endswith(".zip") else rarfile.RarFile
            archive = self._stack.enter_context(kind(path))
            entries = [
                (i.filename, i.file_size, partial(archive.open, i))
                for i in archive.infolist()
                if not i.is_dir()
            ]
        else:
            archive = self._stack.enter_context(tarfile.open(path))  # noqa: SIM115
            entries = [
                (i.name, i.size, partial(archive.extractfile, i)) for i in archive if i.isfile()
            ]
        return [
            Member(member.place / inner.replace("\\", "/").lstrip("/"), size, read)
            for inner, size, read in entries
        ]

    def fetch(self, member: Member, folder: Path) -> Path | None:
        """Return a member as a file, with its world file; None if no program here unpacks RAR."""
        try:
            path = self._file(member, folder)
            world = self.members.get(member.place.with_suffix(".tfw"))
            if world and not isinstance(world.content, Path):
                self._file(world, folder).replace(path.with_suffix(".tfw"))
        except rarfile.RarCannotExec:
            note(f"{member.place}: skipped; to unpack RAR, install unrar or bsdtar")
            return None
        except _DAMAGE as error:
            raise _damaged(member, error) from None
        return path

    @staticmethod
    def _file(member: Member, folder: Path) -> Path:
        if isinstance(member.content, Path):
            return member.content
        if member.size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{member.place}: unpacks to {member.size / 1e9:.1f} GB, more than is free"
            )
        path = Path(mkdtemp(dir=folder)) / member.place.name
        source = member.content()
        assert source is not None
        with source, path.open("wb") as sink:
            shutil.copyfileobj(source, sink)
        return path


def _damaged(member: Member, error: Exception) -> InputError:
    return InputError(
        f"{member.place}: truncated or damaged; download it again ({first_line(error)})"
    )
