"""A head's map, made as `predict` makes it, but from cached features."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.inference.engines.runtimes import Engine
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.inference.speed import forecasting
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.drafts import map_draft
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.saved.card import Card
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support.console import progress
from rsseg_tf.teaching.features.embedding import Embedding
from rsseg_tf.teaching.features.ground import Ground, mapper_of, threads
from rsseg_tf.teaching.features.store import FeatureStore
from rsseg_tf.teaching.learning.head import Head

PANEL = 4096  # columns that are mapped at once, which bounds the memory


class Abandoned(Exception):
    """The map is no longer wanted."""


def logits_of(
    head: Head, embedding: Embedding, cells: np.ndarray, prior: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    spread = embedding.spread(head.corrections(cells), shares)
    return head.logits(spread, np.moveaxis(prior, 0, -1))


@dataclass(frozen=True, kw_only=True)
class HeadMapper(Mapper):
    store: FeatureStore
    head: Head

    @classmethod
    def of(cls, store: FeatureStore, head: Head, card: Card) -> "HeadMapper":
        plain = mapper_of(card)
        return cls(
            **{f.name: getattr(plain, f.name) for f in fields(plain)}, store=store, head=head
        )

    def running(self) -> Engine:
        return Engine(lambda batch: self._logits(batch[0])[None], threads())

    def _logits(self, x: np.ndarray) -> np.ndarray:
        embedding = self.store.embedding
        shares = embedding.shares(self.store.standardised(x))
        return logits_of(self.head, embedding, *self.store.of(x), shares)


class _Change:
    """Counts the pixels that have another class than in the map so far."""

    def __init__(self, stack: ExitStack, path: Path, table: ClassTable, whole: Box) -> None:
        self._old: MapReader | None = None
        self._changed = self._compared = 0
        with suppress(InputError):  # there is none, or it is damaged
            if (old := MapReader(stack, path, None)).grid.box == whole:
                self._old, self._now = old, np.full(256, IGNORE + 1, np.int16)
                for index, name in enumerate(old.table.names):
                    self._now[index] = table.names.index(name) if name in table.names else -1

    def count(self, piece: Piece) -> None:
        with suppress(InputError):
            if self._old is not None:
                before = self._old.read(piece.box)
                both = (before != IGNORE) & (piece.values != IGNORE)
                self._compared += int(both.sum())
                self._changed += int((both & (self._now[before] != piece.values)).sum())

    @property
    def share(self) -> float | None:
        return self._changed / self._compared if self._compared else None


def write_map(
    ground: Ground,
    mapper: HeadMapper,
    path: Path,
    regions: Sequence[Box],
    earlier: Path,
    go_on: Callable[[], None],
) -> float | None:
    """Map `regions`, and leave the rest nodata. Return the share that differs from `earlier`."""
    reader, table, total = ground.reader, mapper.card.table, sum(box.area for box in regions)
    regions = [panel for box in regions for panel in box.blocks(box.shape[0], PANEL)]
    with ExitStack() as stack:
        rows = 600 * mapper.card.shrink * (reader.image.pixel_bytes + 4 * len(mapper.card.heights))
        stack.enter_context(single_pass(int(rows + 2048) * min(reader.native.width, PANEL)))
        draft = map_draft(stack, path, reader.native, table, {"samples": TAUGHT_SAMPLES})
        with ExitStack() as reading:
            change = _Change(reading, earlier, table, reader.native.box)
            advance = forecasting(total, reading.enter_context(progress("mapping", total)))
            for piece in reading.enter_context(
                closing(mapper.map_scene(reader.scene, regions, False))
            ):
                go_on()
                change.count(piece)
                draft.write(piece.box, piece.values)
                advance(piece.box.area, "")
        draft.publish()
    return change.share
