"""The features of windows: computed once, and found again by the windows' own pixels."""

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claim, limit
from rsseg_tf.support.checksums import append_checksum, is_intact
from rsseg_tf.teaching.features.embedding import Embedding, described
from rsseg_tf.teaching.features.extractor import FeatureExtractor

DISK_BYTES, MEMORY_BYTES = 2e9, 2e7  # for one image; 2 GB hold some 350 million of the model's px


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


class WindowFeatures(NamedTuple):
    """Both are float16, as they are kept."""

    cells: np.ndarray  # (rows, columns, features) of the patches
    prior: np.ndarray  # (classes, H, W) of the model to correct, if there is one


class FeatureStore:
    """Any thread may ask."""

    def __init__(
        self, extractor: FeatureExtractor, embedding: Embedding, cache: FeatureCache
    ) -> None:
        self.extractor, self.embedding, self.cache = extractor, embedding, cache
        self._recent, self._guard = OrderedDict[str, WindowFeatures](), threading.Lock()
        self.computed = 0  # how many windows went through the networks

    def standardised(self, x: np.ndarray) -> np.ndarray:
        return (self.extractor.normalised(x) - self.embedding.mean) / self.embedding.std

    def of(self, x: np.ndarray, description: np.ndarray | None = None) -> WindowFeatures:
        """`description` is the window's, if the caller has it already."""
        key = hashlib.sha1(np.ascontiguousarray(x).data, usedforsecurity=False).hexdigest()
        if (found := self._recent.get(key)) is None and (stored := self.cache.get(key)):
            found = WindowFeatures(**stored)
        if found is None:
            if description is None:
                description = described(
                    self.standardised(x), self.extractor.tokens(x), self.extractor.patch
                )
            cells = np.clip(self.embedding.cells(description), -100, 100)
            found = WindowFeatures(
                cells.astype(np.float16), self.extractor.prior(x).astype(np.float16)
            )
            self.cache.put(key, found._asdict())
            self.computed += 1
        with self._guard:
            self._recent[key] = found
            self._recent.move_to_end(key)
            while (
                len(self._recent) * sum(own.nbytes for own in found) > MEMORY_BYTES
                and len(self._recent) > 1
            ):
                self._recent.popitem(last=False)
        return found
