"""A bank's tiles in one temporary file, from which any crop is a quick read."""

import mmap
import shutil
import tempfile
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CELL
from rsseg_tf.datasets.heat_labels import sampled_classes
from rsseg_tf.datasets.statistics import cell_counts
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import trim
from rsseg_tf.support.console import progress
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.training.bank.features import FrozenEncoder, frozen_grid, normalised
from rsseg_tf.training.bank.selection import BankTile, read_tiles, select_tiles, tile_count
from rsseg_tf.training.data.pipeline import prefetched
from rsseg_tf.training.data.samplers import Share

if TYPE_CHECKING:
    from rsseg_tf.training.plan import Plan


@dataclass(frozen=True)
class StoredTile:
    """A tile as a sampler sees it."""

    index: int
    box: Box
    counts: np.ndarray

    def cells(self) -> np.ndarray:
        return self.counts


def record_of(plan: "Plan") -> np.dtype:
    """Return what is kept of a tile. A student's targets are its teacher's probabilities."""
    side, metadata = plan.recipe.tile, plan.metadata
    fields: list[Any] = [("image", np.float16, (side, side, len(metadata.channels)))]
    if grid := frozen_grid(plan.network):
        cells = side // grid.patch
        fields.append(("features", np.float16, (cells, cells, grid.output.shape[-1])))
    if plan.teacher:
        return np.dtype([*fields, ("target", np.float16, (side, side, len(metadata.learnt_names)))])
    return np.dtype([*fields, ("target", np.uint8, metadata.label_shape(side))])


def bank_tiles(plan: "Plan") -> list[Share[BankTile]]:
    """Return the tiles of a training's bank, for each share of its scenes."""
    recipe = plan.recipe
    count = tile_count(recipe, record_of(plan).itemsize)
    return [
        Share(select_tiles(scenes, max(1, round(count * part)), recipe.tile, recipe.sampling), part)
        for scenes, part in plan.shares
    ]


class Bank:
    """The tiles of a training. Without `cached`, it neither reads nor keeps any features."""

    def __init__(self, plan: "Plan", encoder: FrozenEncoder | None, cached: bool = True) -> None:
        self.record, shares = record_of(plan), bank_tiles(plan)
        tiles = [tile for share in shares for tile in share.items]
        (folder := cache_folder("banks")).mkdir(parents=True, exist_ok=True)
        needed = len(tiles) * self.record.itemsize
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{folder}: the feature bank needs {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB "
                "are free; set RSSEG_TF_CACHE to a larger disk, or lower bank.gigabytes"
            )
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115, closed with the bank
        weakref.finalize(self, self._file.close)
        self.seconds = 0.0  # that its tiles took, once all had started up
        stored = iter(self._fill(plan, tiles, encoder, cached))
        filled = [Share([next(stored) for _ in own.items], own.part) for own in shares]
        self.size = len(tiles)
        self.shares = [own for own in filled if any(tile.counts.any() for tile in own.items)]
        if not self.shares:
            raise InputError(
                f"recipe: none of the bank's {self.size} tile(s) has a labelled pixel; raise "
                "`tile` or bank.gigabytes, or narrow augment.scale"
            )
        trim()

    def _fill(
        self, plan: "Plan", tiles: Sequence[BankTile], encoder: FrozenEncoder | None, cached: bool
    ) -> list[StoredTile]:
        recipe, metadata, teacher = plan.recipe, plan.metadata, plan.teacher
        kind, classes = (recipe.tile, recipe.augment), len(metadata.learnt_names)

        def prepare(item: tuple[BankTile, Any]) -> tuple[list[np.ndarray], np.ndarray]:
            tile, (raw, labels) = item
            parts = [image := normalised(raw, metadata)]
            if encoder:
                parts.append(encoder(image, tile.scene, kind) if cached else encoder.compute(image))
            parts.append(teacher.probabilities(raw, labels) if teacher else labels)
            drawn = sampled_classes(labels, metadata.heat_indices)
            return parts, cell_counts(drawn, classes, CELL).astype(np.uint16)

        pairs = prefetched(
            read_tiles(tiles, tf.data.Dataset.range(len(tiles)), recipe, metadata), 2
        )
        items, stored = zip(tiles, pairs.as_numpy_iterator(), strict=True), list[StoredTile]()
        first = 0.0
        with progress("computing features" if encoder else "cutting tiles", len(tiles)) as advance:
            for parts, counts in ordered_map(prepare, items, usable_cores(), spare=2):
                self._file.writelines(part.tobytes() for part in parts)
                stored.append(StoredTile(len(stored), Box(0, 0, recipe.tile, recipe.tile), counts))
                first = first or time.monotonic()
                advance()
        self._file.flush()
        self.seconds = time.monotonic() - first
        return stored

    def records(self) -> np.ndarray:
        """Map the file for a few reads, so that its pages do not add up in the process's memory."""
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, self.record)
