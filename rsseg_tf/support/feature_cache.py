"""The arrays that a network has computed for one image, kept on disk."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import numpy as np

from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claim, limit
from rsseg_tf.support.checksums import append_checksum, is_intact

DISK_BYTES = 2e9  # for one image: 350 million of a taught model's pixels, or 950 windows of SAM


class FeatureCache:
    """One image's folder in the cache. What does not fit, or cannot be written, is not kept."""

    def __init__(self, key: str) -> None:
        self.folder = cache_folder("features") / key
        self._room = 0.0
        with suppress(OSError):
            claim(self.folder)
            self.folder.mkdir(parents=True, exist_ok=True)
            taken = sum(file.stat().st_size for file in self.folder.iterdir())
            self._room = min(DISK_BYTES, limit()) - taken

    def _file(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def __len__(self) -> int:
        return sum(1 for _ in self.folder.glob("*.npz"))

    def get(self, name: str) -> dict[str, np.ndarray] | None:
        if is_intact(path := self._file(name)):
            with suppress(OSError), path.open("rb") as file:
                return dict(np.load(file))
        return None

    def put(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        size, draft = sum(own.nbytes + 300 for own in arrays.values()), self.folder / uuid4().hex
        if size > self._room:
            return
        self._room -= size
        try:
            with draft.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
            append_checksum(draft, self._file(name).name)
            draft.replace(self._file(name))
        except OSError:
            self._room = 0
            with suppress(OSError):
                os.remove(draft)  # noqa: PTH107
