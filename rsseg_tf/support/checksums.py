"""A file's hash, and cached files that end with their own checksum, so that damage shows."""

import hashlib
import zlib
from pathlib import Path

from rsseg_tf.support.remote.remote_file import InputPath

# As protobuf, this is the `doc_string` of an ONNX model. A zip file may end with anything.
_FIELD = b"\x32\x08"
_LENGTH = len(_FIELD) + 8


def content_hash(path: InputPath) -> str:
    """Return the SHA-256 of a file, in hex."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _trailer(path: Path, length: int, name: str) -> bytes:
    checksum = zlib.crc32(name.encode())
    with path.open("rb") as file:
        for start in range(0, length, 1 << 20):
            checksum = zlib.crc32(file.read(min(1 << 20, length - start)), checksum)
    return _FIELD + b"%08x" % checksum


def append_checksum(draft: Path, name: str) -> None:
    """`name` is the one that the file will have."""
    trailer = _trailer(draft, draft.stat().st_size, name)
    with draft.open("ab") as file:
        file.write(trailer)


def is_intact(path: Path) -> bool:
    """Whether the file is there, and has the name and content that its checksum is of."""
    try:
        with path.open("rb") as file:
            length = file.seek(-_LENGTH, 2)
            return file.read() == _trailer(path, length, path.name)
    except OSError:
        return False
