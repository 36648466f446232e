"""The embeddings of an image's windows: computed once, and kept in memory and on disk."""

import hashlib
import threading
from collections import OrderedDict
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from rsseg_tf.outlining.network import Embedding, Sam
from rsseg_tf.outlining.prompts import Point
from rsseg_tf.outlining.windows import Pyramid, Window
from rsseg_tf.support.cache_space import trim
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.feature_cache import FeatureCache

KEPT = 32  # windows in memory, of 4.5 MB each


class EmbeddedWindow(NamedTuple):
    embedding: Embedding | None  # None without any data
    valid: np.ndarray

    def has_data(self, window: Window, point: Point) -> bool:
        column, row = np.minimum(
            window.to_window(np.array(point)), np.subtract(window.box.shape[::-1], 1)
        )
        return bool(self.valid[int(row), int(column)])


class EmbeddingStore:
    """Any thread may ask. On disk a window is found by its pixels, so none can be out of date."""

    def __init__(self, sam: Sam, pyramid: Pyramid, image: object) -> None:
        self._sam, self._pyramid, self._image = sam, pyramid, image
        self._recent, self._guard = OrderedDict[Window, EmbeddedWindow](), threading.Lock()
        self._turns = WeakValueDictionary[Window, threading.Lock]()
        self.computed = 0  # how many windows went through the encoder

    @cached_property
    def _disk(self) -> FeatureCache:
        cache = FeatureCache(digest_of(self._sam.digest, self._image)[:32])
        trim()
        return cache

    def __contains__(self, window: Window) -> bool:
        return window in self._recent

    def of(self, window: Window) -> EmbeddedWindow:
        with self._guard:
            turn = self._turns.setdefault(window, threading.Lock())
        with turn:
            found = self._recent.get(window) or self._load(window)
            with self._guard:
                self._recent[window] = found
                self._recent.move_to_end(window)
                while len(self._recent) > KEPT:
                    self._recent.popitem(last=False)
        return found

    def _load(self, window: Window) -> EmbeddedWindow:
        colours, valid = self._pyramid.read(window)
        if not valid.any():
            return EmbeddedWindow(None, valid)
        key = hashlib.sha1(colours.data, usedforsecurity=False).hexdigest()
        if (stored := self._disk.get(key)) is None:
            levels = self._sam.embed(colours)._asdict()
            stored = {name: level.astype(np.float16) for name, level in levels.items()}
            self._disk.put(key, stored)
            self.computed += 1
        levels = {name: level.astype(np.float32) for name, level in stored.items()}
        return EmbeddedWindow(Embedding(**levels), valid)
