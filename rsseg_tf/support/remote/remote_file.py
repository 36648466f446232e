"""An address that answers as a path does, so that code which reads need not tell them apart."""

import hashlib
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple
from zlib import crc32

from rsseg_tf.support.address import Address, is_address
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, trim
from rsseg_tf.support.outputs import StrPath, as_path, atomic
from rsseg_tf.support.remote.companions import companion_names
from rsseg_tf.support.remote.download import RangeReader, check_size, folder_entries
from rsseg_tf.support.remote.replies import RemoteError

if TYPE_CHECKING:
    _Local = Path
else:
    _Local = type(Path())


class _Stat(NamedTuple):
    st_size: int
    st_mtime_ns: int  # no time, but it changes with the file
    st_mode: int = stat.S_IFREG
    st_ino: int = -1
    st_dev: int = -1


def _hashed(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


class RemoteFile(_Local):
    """It prints without its secrets. Where a file is needed on disk, it is fetched whole."""

    address: Address
    download: RangeReader
    failure: BaseException | None = None  # of a read that could not raise it
    _named = True  # by the user; a file that we merely look for may be refused for not being there

    @classmethod
    def at(cls, address: Address, named: bool = True) -> "RemoteFile":
        path = cls("/", address.host, address.plain_path.lstrip("/"))
        path.address, path.download, path._named = address, RangeReader(address), named
        return path

    def __str__(self) -> str:
        return str(self.address)

    def __repr__(self) -> str:
        return f"RemoteFile({str(self)!r}, {_hashed(self.address.url)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFile.at, (self.address, self._named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteFile) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)

    def __fspath__(self) -> str:
        return str(self._copy)

    def _moved(self, path: str) -> "RemoteFile":
        return RemoteFile.at(self.address.moved_to(path), named=False)

    def __truediv__(self, name: StrPath) -> "RemoteFile":
        if (name := os.fspath(name)) == "..":
            return self.parent
        if name == ".":
            return self
        return self._moved(
            f"{self.address.path.rstrip('/')}/{self.address.spelt(name)}".lstrip("/")
        )

    @property
    def parent(self) -> "RemoteFile":
        return self._moved("".join(self.address.path.rstrip("/").rpartition("/")[:2]))

    def with_name(self, name: str) -> "RemoteFile":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "RemoteFile":
        return self.with_name(self.stem + suffix)

    def with_segments(self, *segments: StrPath) -> Any:
        """From Python 3.12 on, this makes every other path that is derived from one."""
        return Path(*segments)

    def relative_to(self, *other: Any, **_: Any) -> Any:
        return Path(*self.parts).relative_to(*(Path(*Path(own).parts) for own in other))

    def is_relative_to(self, *other: Any) -> bool:
        return Path(*self.parts).is_relative_to(*(Path(*Path(own).parts) for own in other))

    def as_posix(self) -> str:
        return Path(*self.parts).as_posix()

    def absolute(self) -> "RemoteFile":
        return self

    def resolve(self, strict: bool = False) -> "RemoteFile":
        return self

    def stat(self, *, follow_symlinks: bool = True) -> Any:
        first, query = self.download.first, self.address.unsigned().query
        mark = first.version.encode()
        if query or not first.version.endswith('"'):  # only an ETag says enough by itself
            mark += repr(query).encode() + first.content
        return _Stat(first.total, crc32(mark))

    @property
    def _is_folder(self) -> bool:
        return self.address.path[-1:] in ("", "/")

    def is_file(self) -> bool:
        try:
            return not self._is_folder and bool(self.download.first)
        except RemoteError as error:
            if error.status == 404 or (not self._named and 400 <= error.status <= 416):
                return False
            raise

    def is_dir(self) -> bool:
        if self.suffix or self._is_folder or self.address.scheme != "s3":
            return self._is_folder
        with suppress(RemoteError):  # reading a file does not take the right to list its bucket
            return any(self.iterdir())
        return False

    def exists(self, **_: Any) -> bool:
        return self.is_dir() or self.is_file()

    def is_symlink(self) -> bool:
        return False

    def iterdir(self) -> Iterator["RemoteFile"]:  # type: ignore[override]
        folder = self if self._is_folder else self / ""
        return (folder / name for name in sorted(folder_entries(folder.address)))

    def glob(self, pattern: str, **_: Any) -> Iterator["RemoteFile"]:  # type: ignore[override]
        """Yield the entries whose names match, if the server lists this folder."""
        with suppress(RemoteError):
            yield from (entry for entry in self.iterdir() if fnmatchcase(entry.name, pattern))

    def open(self, *arguments: Any, **options: Any) -> Any:
        return self._copy.open(*arguments, **options)

    @cached_property
    def companions(self) -> list["RemoteFile"]:
        """The files beside it that belong to it, such as a world file or a .dbf."""
        first = self.download.first
        beside = map(self.with_name, companion_names(self.name, first.content))
        # Some servers give the same file for any path.
        return [own for own in beside if own.is_file() and own.download.first != first]

    @cached_property
    def _copy(self) -> Path:
        files = [self, *self.companions]
        check_size(self, sum(file.stat().st_size for file in files))
        key = _hashed(self.address.unsigned().url, [file.stat() for file in files])
        with claimed(folder := cache_folder("downloads") / key):
            for file in files:
                target = folder / (file.name or "file")
                if not (target.exists() and file.download.first.version):
                    with atomic(target) as draft, draft.open("wb") as sink:
                        sink.writelines(file.download.pieces())
        trim()
        return folder / (self.name or "file")


InputPath = Path | RemoteFile


def as_source(source: StrPath) -> InputPath:
    """Return the path of an input, which may be an address."""
    if isinstance(source, RemoteFile):
        return source
    return RemoteFile.at(Address.parse(str(source))) if is_address(source) else as_path(source)


def pure_path(path: InputPath | PurePath) -> PurePath:
    """Return a path's names, to compare. Those of a URL begin with its host."""
    return PurePosixPath(*path.parts) if isinstance(path, RemoteFile) else path


def spelt_in_full(path: Path) -> str:
    """Return the text from which `as_source` gives this path back, with any secrets."""
    return path.address.url if isinstance(path, RemoteFile) else str(path)


def may_change_unseen(paths: Iterable[Path]) -> bool:
    """Whether a file's server says nothing of its version, so that no result of it can be kept."""
    return any(isinstance(path, RemoteFile) and not path.download.first.version for path in paths)


def query_marks(paths: list[Path]) -> list[str]:
    """Return a short text for each of some files of one name, if their queries tell them apart."""
    addresses = [path.address for path in paths if isinstance(path, RemoteFile)]
    for own in ([address.unsigned() for address in addresses], addresses):
        if len({address.query for address in own}) == len(paths):
            return [_hashed(address.query)[:8] for address in own]
    return []
