"""Where each training tile comes from."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from rsseg_tf.datasets.cache import CELL, CachedScene
from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.training.recipe import Sampling

Shape = tuple[int, int]


class Labelled(Protocol):
    """A scene, or a tile of a bank."""

    @property
    def box(self) -> Box: ...

    def cells(self) -> np.ndarray: ...


Item = TypeVar("Item")
Source = TypeVar("Source", bound=Labelled, covariant=True)


class Share(NamedTuple, Generic[Item]):
    """Scenes or tiles, and the part of a training's tiles that is drawn from them."""

    items: list[Item]
    part: float


class Sampler(Protocol[Source]):
    tiles_per_epoch: int

    def draw(
        self, rng: np.random.Generator, shape: Shape, index: int | None
    ) -> tuple[Source, Box, Box]:
        """Return a scene, a box of `shape` to read, and the bounds beyond which it is padding.

        `index` counts the tiles of the whole training; None asks for one at random.
        """


def _place(rng: np.random.Generator, bounds: Box, shape: Shape, at: Shape | None = None) -> Box:
    """Put a box inside `bounds`, or around them where it is larger; at random, or over `at`."""
    corner = []
    for axis, size in enumerate(shape):
        low, high = sorted((bounds[axis], bounds[axis + 2] - size))
        start = rng.integers(low, high + 1) if at is None else at[axis] - rng.integers(size)
        corner.append(min(max(int(start), low), high))
    return Box(corner[0], corner[1], corner[0] + shape[0], corner[1] + shape[1])


def has_labels(cells: np.ndarray, box: Box) -> bool:
    """Whether `box` touches any of a scene's `cells` that counts a labelled pixel."""
    rows = slice(box.top // CELL, -(-box.bottom // CELL))
    return bool(cells[rows, box.left // CELL : -(-box.right // CELL)].any())


class GridSampler:
    """Every grid tile that has a label, once in each pass, in an order that the seed decides."""

    def __init__(self, scenes: Sequence[CachedScene], tile: int, sampling: Sampling, seed: int):
        self.tiles, self.unlabelled = [], 0
        for scene in scenes:
            labelled = scene.cells().sum(-1)
            for box in grid_tiles(scene.box, tile, sampling.overlap):
                if has_labels(labelled, box):
                    self.tiles.append((scene, box))
                else:
                    self.unlabelled += 1
        self.tiles_per_epoch = len(self.tiles) * sampling.passes
        self._order = lru_cache(4)(
            lambda sweep: np.random.default_rng([seed, sweep]).permutation(len(self.tiles))
        )

    def draw(
        self, rng: np.random.Generator, shape: Shape, index: int | None
    ) -> tuple[CachedScene, Box, Box]:
        if index is None:
            choice = rng.integers(len(self.tiles))
        else:
            sweep, position = divmod(index, len(self.tiles))
            choice = self._order(sweep)[position]
        scene, bounds = self.tiles[choice]
        return scene, _place(rng, bounds, shape), bounds


class RandomSampler(Generic[Source]):
    """A tile around a random labelled pixel; for a share of the tiles, of a random class."""

    def __init__(self, scenes: Sequence[Source], tile: int, sampling: Sampling):
        self._scenes, self._rare = scenes, sampling.rare_classes
        cells = [scene.cells() for scene in scenes]
        self._columns = [grid.shape[1] for grid in cells]
        self._first = np.cumsum([0] + [grid[..., 0].size for grid in cells])
        counts = np.concatenate([grid.reshape(-1, grid.shape[-1]) for grid in cells])
        self._any = self._cumulative_counts(counts.sum(1))
        self._by_class = [self._cumulative_counts(n) for n in counts.T if self._rare and n.any()]
        self.tiles_per_epoch = max(1, int(self._any[1][-1]) // tile**2) * sampling.passes

    @staticmethod
    def _cumulative_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = np.flatnonzero(counts)
        return cells, np.cumsum(counts[cells], dtype=np.int64)

    def draw(
        self, rng: np.random.Generator, shape: Shape, index: int | None
    ) -> tuple[Source, Box, Box]:
        cells, totals = self._any
        if rng.random() < self._rare:
            cells, totals = self._by_class[rng.integers(len(self._by_class))]
        cell = cells[np.searchsorted(totals, rng.integers(totals[-1]), "right")]
        number = int(np.searchsorted(self._first, cell, "right")) - 1
        row, column = divmod(int(cell - self._first[number]), self._columns[number])
        at = (row * CELL + int(rng.integers(CELL)), column * CELL + int(rng.integers(CELL)))
        scene = self._scenes[number]
        return scene, _place(rng, scene.box, shape, at), scene.box


class MixedSampler(Generic[Source]):
    """Draws from one of several samplers, each for its part of the tiles."""

    def __init__(self, samplers: Sequence[Sampler[Source]], parts: Sequence[float]) -> None:
        self._samplers, self._ends = samplers, np.cumsum(parts)
        self.tiles_per_epoch = sum(own.tiles_per_epoch for own in samplers)

    def draw(
        self, rng: np.random.Generator, shape: Shape, index: int | None
    ) -> tuple[Source, Box, Box]:
        chosen = np.searchsorted(self._ends, rng.uniform(0, self._ends[-1]))
        return self._samplers[chosen].draw(rng, shape, index)


def make_sampler(
    shares: Sequence[Share[CachedScene]], tile: int, sampling: Sampling, seed: int
) -> Sampler[CachedScene]:
    samplers: list[Sampler[CachedScene]] = [
        GridSampler(scenes, tile, sampling, seed)
        if sampling.method == "grid"
        else RandomSampler(scenes, tile, sampling)
        for scenes, _ in shares
    ]
    return samplers[0] if len(shares) == 1 else MixedSampler(samplers, [s.part for s in shares])
