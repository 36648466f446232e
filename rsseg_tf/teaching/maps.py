"""A head's map, made as `predict` makes it, but from cached features."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.inference.engines.runtimes import Engine
from rsseg_tf.inference.map_writer import write_map
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.inference.speed import forecasting
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support.console import progress
from rsseg_tf.teaching.features.embedding import Embedding
from rsseg_tf.teaching.features.scene_features import threads
from rsseg_tf.teaching.features.store import FeatureStore
from rsseg_tf.teaching.learning.head import Head


class Cancelled(Exception):
    """The map is no longer wanted."""


def logits_of(
    head: Head, embedding: Embedding, cells: np.ndarray, prior: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    spread = embedding.spread(head.corrections(cells), shares)
    return head.logits(spread, np.moveaxis(prior, 0, -1))


@dataclass(frozen=True)
class HeadEngine:
    """It takes each window's features from the cache."""

    store: FeatureStore
    head: Head

    def open(self, window: int, any_size: bool) -> Engine:
        return Engine(lambda batch: self._logits(batch[0])[None], threads())

    def _logits(self, x: np.ndarray) -> np.ndarray:
        embedding = self.store.embedding
        shares = embedding.shares(self.store.standardised(x))
        return logits_of(self.head, embedding, *self.store.of(x), shares)


class _ChangeCounter:
    """Counts the pixels that have another class than in the map so far."""

    def __init__(self, stack: ExitStack, path: Path, table: ClassTable, whole: Box) -> None:
        self._old: MapReader | None = None
        self._changed = self._compared = 0
        with suppress(InputError):  # there is none, or it is damaged
            if (old := MapReader(stack, path, None)).grid.box == whole:
                self._old, self._now = old, np.full(256, IGNORE + 1, np.int16)
                for index, name in enumerate(old.table.names):
                    self._now[index] = table.names.index(name) if name in table.names else -1

    def count(self, box: Box, labels: np.ndarray) -> None:
        with suppress(InputError):
            if self._old is not None:
                before = self._old.read(box)
                both = (before != IGNORE) & (labels != IGNORE)
                self._compared += int(both.sum())
                self._changed += int((both & (self._now[before] != labels)).sum())

    @property
    def share(self) -> float | None:
        return self._changed / self._compared if self._compared else None


def write_taught_map(
    predictor: Predictor,
    scene: Scene,
    regions: Sequence[Box],
    path: Path,
    earlier: Path,
    go_on: Callable[[], None],
) -> float | None:
    """Map `regions`, and leave the rest nodata. Return the share that differs from `earlier`."""
    total = sum(box.area for box in regions)
    with ExitStack() as stack:
        reader = predictor.open(stack, scene)
        change = _ChangeCounter(stack, earlier, predictor.metadata.table, reader.native.box)
        bar = forecasting(total, stack.enter_context(progress("mapping", total)))

        def advance(area: int) -> None:
            go_on()
            bar(area)

        pieces, made_by = predictor.map_scene(reader, regions), {"samples": TAUGHT_SAMPLES}
        sinks = {"labels": change.count}
        write_map(predictor, reader, pieces, {"labels": path}, made_by, advance, sinks)
    return change.share
