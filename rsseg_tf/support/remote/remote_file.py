"""A file or folder at a URL, with the part of a path's interface that reading needs."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, NamedTuple
from zlib import crc32

from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, trim
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import StrPath, as_path, atomic
from rsseg_tf.support.remote.range_reader import RangeReader, check_size, folder_entries
from rsseg_tf.support.remote.replies import RemoteError
from rsseg_tf.support.remote.sidecars import sidecar_names
from rsseg_tf.support.url import Url, is_url


class RemoteStat(NamedTuple):
    st_size: int
    st_mtime_ns: int  # no time, but it changes with the file


class RemoteFile:
    """It prints without its secrets. `os.fspath` fetches it whole, and names the cached copy."""

    def __init__(self, url: Url, is_named: bool = True) -> None:
        """A file that the user has not named may be refused merely for not being there."""
        self.url, self.reader, self._is_named = url, RangeReader(url), is_named
        self.failure: BaseException | None = None  # of a read that could not raise it
        path = PurePosixPath("/", url.host, url.plain_path.lstrip("/"))
        self.parts, self.name, self.stem, self.suffix = (
            path.parts,
            path.name,
            path.stem,
            path.suffix,
        )
        self._is_folder = url.path[-1:] in ("", "/")

    def __str__(self) -> str:
        return str(self.url)

    def __repr__(self) -> str:
        return f"RemoteFile({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFile, (self.url, self._is_named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteFile) and self.url == other.url

    def __hash__(self) -> int:
        return hash(self.url)

    def __fspath__(self) -> str:
        return str(self._copy)

    def __truediv__(self, name: str) -> "RemoteFile":
        if name in (".", ".."):
            return self if name == "." else self.parent
        path = f"{self.url.path.rstrip('/')}/{self.url.quoted(name)}".lstrip("/")
        return RemoteFile(self.url.with_path(path), is_named=False)

    @property
    def parent(self) -> "RemoteFile":
        path = "".join(self.url.path.rstrip("/").rpartition("/")[:2])
        return RemoteFile(self.url.with_path(path), is_named=False)

    @property
    def parents(self) -> list["RemoteFile"]:
        """The folders above it, up to the server's root or the bucket."""
        return [self.parent, *self.parent.parents] if self.url.path else []

    def with_name(self, name: str) -> "RemoteFile":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "RemoteFile":
        return self.with_name(self.stem + suffix)

    def resolve(self) -> "RemoteFile":
        return self

    absolute = resolve

    def stat(self) -> RemoteStat:
        first, query = self.reader.first, self.url.unsigned().query
        mark = first.version.encode()
        if query or not first.version.endswith('"'):  # only an ETag says enough by itself
            mark += repr(query).encode() + first.content
        return RemoteStat(first.total, crc32(mark))

    def is_file(self) -> bool:
        try:
            return not self._is_folder and bool(self.reader.first)
        except RemoteError as error:
            if error.status == 404 or (not self._is_named and 400 <= error.status <= 416):
                return False
            raise

    def is_dir(self) -> bool:
        if self.suffix or self._is_folder or self.url.scheme != "s3":
            return self._is_folder
        return any(self.glob("*"))

    def exists(self) -> bool:
        return self.is_dir() or self.is_file()

    def iterdir(self) -> Iterator["RemoteFile"]:
        folder = self if self._is_folder else self / ""
        return (folder / name for name in sorted(folder_entries(folder.url)))

    def glob(self, pattern: str) -> Iterator["RemoteFile"]:
        """Yield the entries whose names match, if the server lets us list this folder."""
        with suppress(RemoteError):
            yield from (entry for entry in self.iterdir() if fnmatchcase(entry.name, pattern))

    def open(self, mode: str = "r", **options: Any) -> IO[Any]:
        return self._copy.open(mode, **options)

    def read_bytes(self) -> bytes:
        return self._copy.read_bytes()

    @cached_property
    def sidecars(self) -> list["RemoteFile"]:
        """The files beside it that belong to it, such as a world file or a .dbf."""
        first = self.reader.first
        beside = map(self.with_name, sidecar_names(self.name, first.content))
        # Some servers give the same file for any path.
        return [own for own in beside if own.is_file() and own.reader.first != first]

    @cached_property
    def _copy(self) -> Path:
        files = [self, *self.sidecars]
        check_size(self, sum(file.stat().st_size for file in files))
        key = digest_of(self.url.unsigned().full, [file.stat() for file in files])[:24]
        with claimed(folder := cache_folder("downloads") / key):
            for file in files:
                target = folder / (file.name or "file")
                if not (target.exists() and file.reader.first.version):
                    with atomic(target) as draft, draft.open("wb") as sink:
                        sink.writelines(file.reader.pieces())
        trim()
        return folder / (self.name or "file")


InputPath = Path | RemoteFile


def as_source(source: StrPath) -> InputPath:
    """Return the path of an input, which may be a URL."""
    if isinstance(source, RemoteFile):
        return source
    return RemoteFile(Url.parse(str(source))) if is_url(source) else as_path(source)


def pure_path(path: InputPath | PurePath) -> PurePath:
    """Return a path's names, to compare. Those of a URL begin with its host."""
    return PurePosixPath(*path.parts) if isinstance(path, RemoteFile) else path


def spelt_in_full(path: InputPath) -> str:
    """Return the text from which `as_source` gives this path back, with any secrets."""
    return path.url.full if isinstance(path, RemoteFile) else str(path)


def may_change_unseen(paths: Iterable[InputPath]) -> bool:
    """Whether a file's server says nothing of its version, so that no result of it can be kept."""
    return any(isinstance(path, RemoteFile) and not path.reader.first.version for path in paths)


def query_marks(paths: Sequence[InputPath]) -> list[str]:
    """Return a short text for each of some files of one name, if their queries tell them apart."""
    urls = [path.url for path in paths if isinstance(path, RemoteFile)]
    for own in ([url.unsigned() for url in urls], urls):
        if len({url.query for url in own}) == len(paths):
            # These end the names of maps, by which a stopped batch finds those that are done.
            return [hashlib.sha256(str((url.query,)).encode()).hexdigest()[:8] for url in own]
    return []
