"""The checksums of the files that a command wrote into a folder, to tell them from a user's."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsseg_tf.saved.runs import read_json
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.outputs import write_text


@dataclass(frozen=True)
class Manifest:
    """`patterns` match all that the command writes beside `file`."""

    file: Path
    patterns: Sequence[str]

    def _checksums(self) -> dict[str, str]:
        folder = self.file.parent
        paths = (path for own in self.patterns for path in folder.glob(own) if path.is_file())
        return {path.relative_to(folder).as_posix(): content_hash(path) for path in paths}

    def changed(self) -> list[str]:
        """Return the files that are there, but not as the command is known to have left them."""
        recorded = read_json(self.file)
        return [name for name, own in self._checksums().items() if recorded.get(name) != own]

    def record(self) -> None:
        write_text(self.file, json.dumps(self._checksums(), indent=2) + "\n")
