"""Which tiles a bank is made from.

The scenes are cut into cells, and each cell has an endless row of augmented tiles that cover it.
A tile depends only on its scene's id, its cell and its place in that row. The labels decide only
how many of each row are taken, so most tiles stay when the labels, the seed or the steps change.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CELL, CachedScene
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.training.data.pipeline import Tiles
from rsseg_tf.training.data.samplers import Shape
from rsseg_tf.training.recipe import Recipe, Sampling

FEWEST = 48  # tiles, for a training too short to need more


class BankTile(NamedTuple):
    scene: CachedScene
    cell: Box
    number: int  # which seeds its placement and its augmentation


def tiles_per_step(recipe: Recipe) -> float:
    """Return how many tiles a bank gains with each further step."""
    assert recipe.bank is not None
    return recipe.batch_size * (recipe.crop / recipe.tile) ** 2 / recipe.bank.passes


def tile_count(recipe: Recipe, tile_bytes: int) -> int:
    """Return the size of a bank. Until its steps are timed, a training has the smallest one."""
    assert recipe.bank is not None
    steps = recipe.steps or FEWEST
    wanted = max(math.ceil(steps * tiles_per_step(recipe)), min(FEWEST, steps * recipe.batch_size))
    return max(1, min(wanted, int(recipe.bank.gigabytes * 1e9 / tile_bytes)))


def select_tiles(
    scenes: Sequence[CachedScene], count: int, tile: int, sampling: Sampling
) -> list[BankTile]:
    """Return `count` tiles, of which each cell has its share to within one."""
    across, parts = max(1, tile // 2 // CELL), Counter[str]()
    counts, offsets, cells, names = [], [], [], []
    for index, scene in enumerate(scenes):
        parts[scene.id] += 1
        names.append([crc32(scene.id.encode()), parts[scene.id]])
        own = scene.cells().astype(np.float32)
        for axis in (0, 1):
            own = np.add.reduceat(own, np.arange(0, own.shape[axis], across), axis)
        rows, columns = np.nonzero(own.any(-1))
        counts.append(own[rows, columns])
        offsets.append(np.random.default_rng(names[-1]).random(own.shape[:2])[rows, columns])
        cells.append(np.column_stack([np.full(len(rows), index), rows, columns]))
    shares, offset = _shares(np.concatenate(counts), sampling), np.concatenate(offsets)
    # A cell's tiles fall due at even intervals, and those that are due first are taken.
    owners = np.repeat(np.arange(len(shares)), np.ceil(count * shares).astype(int) + 1)
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    first = np.argsort((places + offset[owners]) / shares[owners], kind="stable")[:count]
    chosen, side = [], across * CELL
    for (index, row, column), place in zip(
        np.concatenate(cells)[owners[first]].tolist(), places[first].tolist(), strict=True
    ):
        cell = Box(row * side, column * side, (row + 1) * side, (column + 1) * side)
        number = np.random.default_rng([*names[index], row, column, place]).integers(2**62)
        chosen.append(BankTile(scenes[index], cell.clipped(scenes[index].box), int(number)))
    return chosen


def _shares(counts: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return each cell's share of the tiles, from the (cells, classes) counts of its pixels."""
    if sampling.method == "grid":
        return np.full(len(counts), 1 / len(counts))
    totals = counts.sum(0, dtype=np.float64)
    balanced = (counts[:, totals > 0] / totals[totals > 0]).mean(1)
    rare = sampling.rare_classes
    return np.asarray(rare * balanced + (1 - rare) * counts.sum(1) / totals.sum())


class _CellSampler:
    """Places a tile at random where it covers its cell."""

    def __init__(self, tiles: Sequence[BankTile]) -> None:
        self._tiles, self.tiles_per_epoch = {own.number: own for own in tiles}, len(tiles)

    def draw(
        self, rng: np.random.Generator, shape: Shape, index: int | None
    ) -> tuple[CachedScene, Box, Box]:
        assert index is not None
        scene, cell, _ = self._tiles[index]
        corner = []
        for axis, size in enumerate(shape):
            first, last = sorted((cell[axis + 2] - size, cell[axis]))
            low, high = sorted((0, scene.box[axis + 2] - size))
            corner.append(min(max(int(rng.integers(first, last, endpoint=True)), low), high))
        top, left = corner
        return scene, Box(top, left, top + shape[0], left + shape[1]), scene.box


def read_tiles(
    tiles: Sequence[BankTile], order: tf.data.Dataset, recipe: Recipe, metadata: ModelMetadata
) -> tf.data.Dataset:
    """Return the (image, labels) of the `tiles` whose indices `order` gives."""
    whole = recipe.augment.model_copy(update={"mosaic": 0.0})  # mosaics are made of crops
    same = recipe.model_copy(update={"seed": 0, "augment": whole})
    numbers = tf.constant([own.number for own in tiles], tf.int64)
    return Tiles(_CellSampler(tiles), same, metadata).numbered(order.map(lambda i: numbers[i]))
