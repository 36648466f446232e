"""Tracing a map's regions block by block, and joining those that cross block edges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from rasterio import features
from scipy.cluster.hierarchy import DisjointSet
from skimage.measure import label as connected

from rsseg_tf.raster.classes import IGNORE, NUMBER
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.polygons.seams import joined_outline
from rsseg_tf.vector.polygons.shared_borders import (
    Rings,
    noded_together,
    polygons_of,
    simplified_together,
)

SIDE = 1024  # of a block


class Polygons(NamedTuple):
    shapes: np.ndarray  # polygons in pixel coordinates
    indices: np.ndarray  # their classes
    means: np.ndarray  # of the blocks' `weights` in each


class NumberedBlock(NamedTuple):
    """Numbered labels whose numbers hold in this block alone.

    So it also has the row `above` it and the column `before` it, in its own numbers.
    """

    values: np.ndarray
    above: np.ndarray | None = None
    before: np.ndarray | None = None
    weights: np.ndarray | None = None


@dataclass
class _OpenRegion:
    """A region that reaches a block's edge, and may go on in a block not yet read."""

    index: int
    sums: np.ndarray  # of its weights and its pixels
    shells: list[np.ndarray]
    holes: list[np.ndarray] = field(default_factory=list)
    nodes: list[tuple[int, int]] = field(default_factory=list)  # where neighbours meet on an edge

    def polygon(self) -> shapely.Polygon:
        # Only the outlines are joined: a hole inside one block is a hole of the whole.
        outline = joined_outline(self.shells, self.nodes)
        rings = [*shapely.get_rings(outline), *map(shapely.linearrings, self.holes)]
        return shapely.polygons(rings[0], rings[1:] or None)


class Polygonizer:
    """Takes the blocks of `whole` row by row, and gives each region as soon as it is complete.

    A `noded` outline also has a vertex wherever two of its neighbours meet on a straight edge.
    """

    def __init__(self, whole: Box, tolerance: float = 0.0, noded: bool = False) -> None:
        self._whole, self._tolerance, self._noded, self._issued = whole, tolerance, noded, 0
        self._waiting: dict[int, _OpenRegion] = {}
        self._joined = DisjointSet()
        # Along the last row and column that were read: each pixel's region or 0, and its value.
        width = whole.shape[1]
        self._above = np.stack([np.zeros(width, np.int64), np.full(width, IGNORE)])
        self._before: np.ndarray | None = None

    def add(self, box: Box, labels: np.ndarray | NumberedBlock) -> Iterator[Polygons]:
        block = labels if isinstance(labels, NumberedBlock) else NumberedBlock(labels)
        issued = self._issued
        parts, count = np.broadcast_to(0, box.shape), 0
        if (block.values != IGNORE).any():  # most of a mosaic's blocks may be empty
            parts, count = connected(block.values, IGNORE, return_num=True, connectivity=1)
        values, sums = np.full(count + 1, IGNORE, block.values.dtype), _sums(parts, count, block)
        if count:
            values[parts] = block.values
        classes = (values.astype(np.int64) % NUMBER).astype(np.uint8)
        edges = [parts[0], parts[-1], parts[:, 0], parts[:, -1]]
        on_edge, done = set(np.concatenate(edges).tolist()), {}
        for part, rings in _rings(parts, box, self._tolerance, self._noded) if count else ():
            if part in on_edge:
                own = _OpenRegion(int(classes[part]), sums[part].copy(), rings[:1], rings[1:])
                self._waiting[issued + part] = own
                self._joined.add(issued + part)
            else:
                done[part] = rings
        if keys := list(done):
            yield Polygons(polygons_of(list(done.values())), classes[keys], _means(sums[keys]))
        top, bottom, left, right = (
            np.stack([np.where(e > 0, e.astype(np.int64) + issued, 0), values[e]]) for e in edges
        )
        columns = box.within(self._whole)[1]
        _join(self._joined, self._above[:, columns], top, block.above)
        _join(self._joined, self._before, left, block.before)
        if self._noded:
            self._add_nodes(self._above[0, columns], top[0], box, (1, 0))
            if self._before is not None:
                self._add_nodes(self._before[0], left[0], box, (0, 1))
        self._above[:, columns], self._before, self._issued = bottom, right, issued + count
        if box.right == self._whole.right:
            yield from self._end_row(is_last=box.bottom == self._whole.bottom)

    def _add_nodes(
        self, outer: np.ndarray, inner: np.ndarray, box: Box, step: tuple[int, int]
    ) -> None:
        """Along an edge of `box`, tell the regions on each side where those opposite change."""
        for own, opposite in ((outer, inner), (inner, outer)):
            for at in (np.flatnonzero((np.diff(opposite) != 0) & (own[1:] > 0)) + 1).tolist():
                node = (box.left + at * step[0], box.top + at * step[1])
                self._waiting[int(own[at])].nodes.append(node)

    def _end_row(self, is_last: bool) -> Iterator[Polygons]:
        waiting, joined, above = self._waiting, self._joined, self._above
        for key in list(waiting):
            if joined[key] != key:
                region, into = waiting.pop(key), waiting[joined[key]]
                into.shells += region.shells
                into.holes += region.holes
                into.nodes += region.nodes
                into.sums += region.sums
        known, positions = np.unique(above[0], return_inverse=True)
        above[0] = np.array([joined[key] if key else 0 for key in known.tolist()])[positions]
        still_open = set() if is_last else set(above[0].tolist())
        closed = [waiting.pop(key) for key in list(waiting) if key not in still_open]
        self._joined, self._before = DisjointSet(waiting), None
        if closed:
            yield Polygons(
                np.array([region.polygon() for region in closed], object),
                np.array([region.index for region in closed], np.uint8),
                _means(np.array([region.sums for region in closed])),
            )


def polygonize(
    read: Callable[[Box], np.ndarray | NumberedBlock],
    whole: Box,
    side: int = SIDE,
    tolerance: float = 0.0,
    noded: bool = False,
) -> Iterator[Polygons]:
    """Yield each 4-connected region of one value as one polygon, as soon as it is complete.

    `read` gives labels, plain or numbered. Outlines may move by `tolerance`, with their neighbours.
    """
    polygonizer = Polygonizer(whole, tolerance, noded)
    for box in whole.blocks(side):
        yield from polygonizer.add(box, read(box))


def _sums(parts: np.ndarray, count: int, block: NumberedBlock) -> np.ndarray:
    if block.weights is None:
        return np.ones((count + 1, 2))
    return np.column_stack([np.bincount(parts.ravel(), w) for w in (block.weights.ravel(), None)])


def _means(sums: np.ndarray) -> np.ndarray:
    return sums[:, 0] / sums[:, 1]


def _join(
    joined: DisjointSet, outer: np.ndarray | None, inner: np.ndarray, as_seen: np.ndarray | None
) -> None:
    """Join regions across an edge. `as_seen` is the outer side in the numbers of the inner one."""
    if outer is not None:
        same = inner[1] == (outer[1] if as_seen is None else as_seen)
        same &= (outer[0] > 0) & (inner[0] > 0)
        for a, b in set(zip(outer[0, same].tolist(), inner[0, same].tolist(), strict=True)):
            joined.merge(a, b)


def _rings(
    parts: np.ndarray, box: Box, tolerance: float, noded: bool
) -> Iterator[tuple[int, Rings]]:
    # To simplify, nodata is traced too: its neighbours must not cross each other inside it.
    found = list(features.shapes(parts.astype(np.int32), None if tolerance else parts > 0))
    shapes = [[np.array(ring, np.int32) for ring in shape["coordinates"]] for shape, _ in found]
    if tolerance:
        shapes = simplified_together(shapes, parts, tolerance)
    elif noded:
        shapes = noded_together(shapes, parts)
    corner = np.array([box.left, box.top], np.int32)
    for rings, (_, part) in zip(shapes, found, strict=True):
        if part:
            yield int(part), [ring + corner for ring in rings]
