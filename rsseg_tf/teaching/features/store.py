"""The features of windows: computed once, and found again by the windows' own pixels."""

import hashlib
import threading
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from rsseg_tf.support.feature_cache import FeatureCache
from rsseg_tf.teaching.features.embedding import Embedding, described
from rsseg_tf.teaching.features.extractor import FeatureExtractor

MEMORY_BYTES = 2e7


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
