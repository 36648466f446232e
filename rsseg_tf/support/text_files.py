"""Decoding the text files that users bring, whichever editor or spreadsheet saved them."""

import re
from collections.abc import Iterable

import chardet

from rsseg_tf.errors import InputError
from rsseg_tf.support import limits
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

# With more code pages to choose from, a file of a few words is often given the wrong one.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_LETTER, _ACCENTED = "[A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽž]", "[À-ÖØ-öø-ÿŒœŠšŽž]"
_SIGN = "[ƒ†‡‰¢-¦¨¬¯±-³¶¹¼-¾\u02c6\u02dc\xb8]"
# What other scripts look like as Windows-1252, and no word of a western language does.
_GARBLED = re.compile(
    rf"[\ufffd\x80-\x9f]|{_ACCENTED}{{3}}|[a-z][À-ÖØ-ÞŠŽŸ]|{_SIGN}{_LETTER}"
    rf"|{_LETTER}[\u201a\u201e¡¿]{_LETTER}|^(?![«»“”„]\w)[^\x00-\x7f\xa0]{{2,}}$"
)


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


def _is_garbled(words: list[str]) -> bool:
    """Eastern Europe's code pages give western letters too, but in unlikely places."""
    if any(map(_GARBLED.search, words)):
        return True
    raw = " ".join(words).encode("cp1252", "ignore")
    guesses = chardet.detect_all(
        raw, ignore_threshold=True, include_encodings=_LATIN, compat_names=False
    )
    scores = {
        raw.decode(g["encoding"] or "cp1252", "replace"): g["confidence"] for g in guesses[::-1]
    }
    western = scores.get(raw.decode("cp1252"), 0.0)
    return max(scores.values()) > max(2.5 * western, western + 0.025)


def code_page_findings(texts: Iterable[str], file: object, way_out: str) -> list[Finding]:
    """Judge `texts`, which were read as Windows-1252 for want of a stated code page."""
    found = (word for text in texts for word in re.split(r"[\0-@\[-`{-\x7f]+", text))
    words = list(dict.fromkeys(word for word in found if not word.isascii()))[:1000]
    if not words:
        return []
    if not _is_garbled(words):
        return [Finding("label-reading", "is not Unicode, and is read as Windows-1252", file=file)]
    shown = next(filter(_GARBLED.search, words), words[0])[:30]
    remark = f"does not state its code page, and {shown!r} looks garbled as Windows-1252; {way_out}"
    return [Finding("code-page", remark, file=file)]


def read_decoded(path: InputPath, limit: int, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text of a file of up to `limit` bytes, and whether its code page is a guess."""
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
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a"), found == "cp1252"


def read_text(path: InputPath, limit: int = limits.TABLE_BYTES) -> str:
    text, is_guess = read_decoded(path, limit)
    if is_guess:
        meant = re.sub(r"(?m)(^|\s)#.*", "", text) if path.suffix in (".yaml", ".yml") else text
        report_findings(code_page_findings([meant], path, "save it as UTF-8"))
    return text
