"""The bytes of one version of a remote file, fetched as they are needed."""

import hashlib
import re
import threading
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from rsseg_tf.errors import InputError
from rsseg_tf.support import limits
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claim, trim
from rsseg_tf.support.outputs import DRAFT, scratch_beside
from rsseg_tf.support.remote import s3, web
from rsseg_tf.support.remote.replies import Reply, RequestFailure, refusal, with_retries
from rsseg_tf.support.url import Url

CHUNK, KEPT_CHUNKS = 1 << 14, 1 << 12  # bytes; 64 MB are kept, for all files together
PIECE = 16 << 20  # of a file that is copied whole, so that a retry loses little
_chunks: OrderedDict[tuple[object, int], bytes] = OrderedDict()
_guard = threading.Lock()


class ByteRange(NamedTuple):
    content: bytes
    total: int  # the size of the whole file
    version: str


def check_size(source: object, size: int) -> None:
    if size > limits.DOWNLOAD_BYTES:
        raise InputError(
            f"{source}: cannot be read in parts, and is beyond the limit of "
            f"{limits.DOWNLOAD_BYTES >> 30} GiB for fetching it whole; download it yourself"
        )


def _server(url: Url) -> Any:
    return s3 if url.scheme == "s3" else web


def folder_entries(folder: Url) -> list[str]:
    return with_retries(folder, partial(_server(folder).entries, folder))


class RangeReader:
    def __init__(self, url: Url) -> None:
        self.url, self._key = url, object()
        self._first: ByteRange | None = None
        self._whole: Path | None = None  # in the cache, if it cannot be read by ranges

    @property
    def first(self) -> ByteRange:
        self._first = self._first or self._fetch(0, CHUNK)
        return self._first

    def read(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.first.total)
        wanted = range(start // CHUNK, -(-stop // CHUNK))
        with _guard:
            held = {0: self.first.content} | {
                index: _chunks[self._key, index]
                for index in wanted
                if (self._key, index) in _chunks
            }
        for run in [list(own) for has, own in groupby(wanted, held.__contains__) if not has]:
            content = self._fetch(run[0] * CHUNK, (run[-1] + 1) * CHUNK).content
            held |= {index: content[n * CHUNK : (n + 1) * CHUNK] for n, index in enumerate(run)}
        with _guard:
            for index in wanted:
                _chunks[self._key, index] = held[index]
                _chunks.move_to_end((self._key, index))
            while len(_chunks) > KEPT_CHUNKS:
                _chunks.popitem(last=False)
        return b"".join(held[index] for index in wanted)[start % CHUNK :][: max(0, stop - start)]

    def pieces(self) -> Iterator[bytes]:
        yield self.first.content
        for start in range(CHUNK, self.first.total, PIECE):
            yield self._fetch(start, start + PIECE).content

    def _fetch(self, start: int, stop: int) -> ByteRange:
        """Return those of the bytes that the file has, all of them, or fail."""
        parts, known = [], self._first
        while not known or start < min(stop, known.total):
            part = with_retries(self.url, partial(self._attempt, start, stop))
            if part[1:] != (known := known or part)[1:]:
                raise InputError(f"{self.url}: changed on the server while it was being read")
            parts.append(part.content)
            start += len(part.content)
        return known._replace(content=b"".join(parts))

    def _attempt(self, start: int, stop: int) -> ByteRange:
        if self._whole is None:
            try:
                with _server(self.url).get(self.url, f"bytes={start}-{stop - 1}") as reply:
                    if reply.range is not None and not reply.is_compressed:
                        return _checked(reply, start, stop)
                    if self._first is not None:
                        raise refusal(200)
                    if reply.range is None:
                        self._whole = self._keep(reply)
            except RequestFailure as failure:
                if failure.status != 416 or self._first is not None:
                    raise
        if self._whole is None:  # an empty file has no range, and one of gzip cannot be decoded
            with _server(self.url).get(self.url) as reply:
                self._whole = self._keep(reply)
        with self._whole.open("rb") as file:
            file.seek(start)
            return ByteRange(file.read(stop - start), self._whole.stat().st_size, self._whole.name)

    def _keep(self, reply: Reply) -> Path:
        """Put a whole file into the cache, under the hash of its content."""
        check_size(self.url, reply.length or 0)
        folder, digest = cache_folder("downloads"), hashlib.sha256()
        with scratch_beside(folder / "whole") as scratch:
            with (scratch / DRAFT).open("wb") as file:
                for piece in reply.content:
                    check_size(self.url, file.tell() + len(piece))
                    digest.update(piece)
                    file.write(piece)
            claim(entry := folder / digest.hexdigest()[:32])
            (scratch / DRAFT).replace(entry)
        trim()
        return entry


def _checked(reply: Reply, start: int, stop: int) -> ByteRange:
    found = re.fullmatch(r"(?i)bytes (\d+)-(\d+)/(\d+)", (reply.range or "").strip())
    if not found:
        raise RequestFailure("the server does not say how large the file is, so download it", False)
    (first, last, total), content = map(int, found.groups()), bytearray()
    for piece in reply.content:
        content += piece
        if len(content) > stop - start:
            break
    if first != start or not 0 < len(content) == last + 1 - first <= min(stop, total) - start:
        raise RequestFailure("the server sent other bytes than were asked for", True)
    return ByteRange(bytes(content), total, reply.version)
