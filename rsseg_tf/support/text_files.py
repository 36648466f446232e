"""Decoding the text files that users bring, whichever editor or spreadsheet saved them."""

import chardet

from rsseg_tf.errors import InputError
from rsseg_tf.support import limits
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

# With more code pages to choose from, a file of a few words is often given the wrong one.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def decode(raw: bytes) -> tuple[str, str | None]:
    """Return the text and its encoding. Binary data has neither."""
    encoding = chardet.detect(
        raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    return raw.decode(encoding, "replace") if encoding else "", encoding


def read_head(path: InputPath, size: int) -> str:
    """Return the text of the first `size` bytes, to tell what kind of file it is."""
    with path.open("rb") as file:
        return decode(file.read(size))[0]


def read_noted(
    path: InputPath, limit: int, encoding: str | None = None
) -> tuple[str, list[Finding]]:
    """Return the text of a file of up to `limit` bytes, and a finding if it may be garbled."""
    try:
        if not (too_large := path.stat().st_size > limit):
            with path.open("rb") as file:  # which may be a pipe, and so have no size
                raw = file.read(limit + 1)
        if too_large or len(raw) > limit:
            raise InputError(f"{path}: larger than the {limit >> 20} MiB limit for such a file")
        text, found = (raw.decode(encoding), "stated") if encoding else decode(raw)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except UnicodeError:
        raise InputError(f"{path}: is not in the stated encoding, {encoding}") from None
    if found is None:
        raise InputError(f"{path}: is not a text file; save it as plain text in UTF-8")
    notes = list[Finding]()
    if found == "cp1252" and not text.isascii():
        remark = "is not Unicode, so it is read as Windows-1252; if it is garbled, save it as UTF-8"
        notes.append(Finding("code-page", remark, file=path))
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a"), notes


def read_text(path: InputPath, limit: int = limits.TABLE_BYTES) -> str:
    text, notes = read_noted(path, limit)
    report_findings(notes)
    return text
