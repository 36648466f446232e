"""The errors that a command turns into a short message."""

import difflib
import re
from collections.abc import Iterable

_URL = re.compile(
    r"(?i)\b(?:(https?|s3):/+|([a-z][a-z0-9+]+)://)"
    r"(?:[^\s/?#]*@)?([^\s?#]*)(?:[?#]\S*?(?=[:,;)'\"]*(?:\s|$)))?"
)


def without_secrets(text: str) -> str:
    """Return text in which no URL has a user, a password, a query or a fragment."""
    return _URL.sub(r"\1\2://\3", text)


class InputError(ValueError):
    """A file, argument or setting that the user can put right. Commands exit with status 2."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class RunError(RuntimeError):
    """Work that started and could not finish, such as on a full disk. Commands exit with 1."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, after saving a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest valid name or the list of them."""
    options = list(valid)
    near = difflib.get_close_matches(str(name), options, n=1)
    hint = f"did you mean '{near[0]}'?" if near else f"choose from: {listing(options, 20)}"
    return f"unknown {kind} '{name}'; {hint}"


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cut short after `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest if texts else "(none)"


def first_line(error: BaseException) -> str:
    """Return the start of a library's error, to quote as a cause."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
