"""Messages for the person at the page: whole sentences, which name a file but not its folders."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import overload

from rsseg_tf.errors import without_secrets
from rsseg_tf.support.remote.remote_file import InputPath

_START = r"(?<![^\s('\"`])"
_ANY_FOLDER = r"(?:[A-Za-z]:|~)?[/\\](?:[^\s/\\]+[/\\])+"
_VERB = re.compile(r"^(The run folder|\S+\.\w+): (?=(?:is|was|has|had|holds|stays|cannot) )")


class Wording:
    """The folders of `run` and `files` are known, so they may be relative or hold spaces."""

    def __init__(self, run: Path, files: Sequence[InputPath]) -> None:
        names = {own for file in (run / "_", *files) for own in _spellings(file)}
        folders = {re.sub(r"[^/\\]*$", "", name) for name in names} - {"", os.sep}
        self._names = tuple(own.name for own in files)
        known = map(re.escape, sorted(folders, key=len, reverse=True))
        self._folder = re.compile(f"{_START}(?:{'|'.join([*known, _ANY_FOLDER])})")
        self._run = re.compile(f"^(?:{'|'.join(map(re.escape, _spellings(run)))})(?=: )")

    @overload
    def __call__(self, message: None) -> None: ...
    @overload
    def __call__(self, message: str) -> str: ...
    def __call__(self, message: str | None) -> str | None:
        if not message:
            return message
        text = self._run.sub("The run folder", without_secrets(message))
        text = _VERB.sub(r"\1 ", self._folder.sub("", text))
        if re.match(r"[a-z]+[ ,;]", text) and not text.startswith(self._names):
            text = text[0].upper() + text[1:]
        return text if text.endswith((".", "?")) else f"{text}."


def _spellings(path: InputPath) -> set[str]:
    forms = (path, path.absolute(), path.resolve()) if isinstance(path, Path) else (path,)
    return {without_secrets(str(own)) for own in forms}
