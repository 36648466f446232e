"""Cutting one or a few scenes into blocks for training, validation and testing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine

from rsseg_tf.datasets.places import moved
from rsseg_tf.drafting.class_counts import ClassCounts
from rsseg_tf.drafting.stratification import SPLITS, imbalance, split_totals, stratified_split
from rsseg_tf.raster.grids.grid import Grid, reprojected, times
from rsseg_tf.raster.scene import Bounds, Scene

COUNTS = (20, 45, 100)  # of blocks; more are tried while a split lacks a class
SMALLEST_SIDE, FEWEST = 64, 6
# Where each scene lies in the first of its group, if georeferencing does not tell all of that.
Layout = Sequence[Affine] | None


@dataclass(frozen=True)
class _SpatialBlock:
    grid: Grid  # of the first scene of its group
    pixels: Bounds  # left, top, right, bottom
    counts: dict[int, np.ndarray]  # by scene


def placed(points: np.ndarray, placement: Affine) -> np.ndarray:
    return np.column_stack(times(placement, tuple(points.T)))


def cut_into_blocks(
    counted: Sequence[ClassCounts], groups: Sequence[Sequence[int]], layout: Layout
) -> dict[str, list[Scene]] | None:
    """Return, for each split, scenes of blocks; None if there is too little ground to cut.

    The scenes of a group overlap, and so are cut along the same lines.
    """
    pixels = sum(max(counted[i].counts.sum() for i in group) for group in groups)
    attempts = []
    for count in COUNTS:
        side = max(SMALLEST_SIDE, math.sqrt(pixels / count))
        blocks = [block for group in groups for block in _block_grid(counted, group, side, layout)]
        if len(blocks) < max(FEWEST, 2 * len(groups)):
            continue
        counts = np.array([sum(block.counts.values()) for block in blocks])
        split_of = stratified_split(counts)
        attempts.append((math.floor(imbalance(split_totals(counts, split_of))), blocks, split_of))
        if attempts[-1][0] == 0:
            break
    if not attempts:
        return None
    _, blocks, split_of = min(attempts, key=lambda attempt: attempt[0])
    splits: dict[str, list[Scene]] = {name: [] for name in SPLITS}
    for index, place in enumerate(tally.place for tally in counted):
        for split, name in enumerate(SPLITS):
            own = [blocks[i] for i in np.flatnonzero(split_of == split)]
            if own := [block for block in own if index in block.counts]:
                placement = layout[index] if layout else None
                outlines = tuple(_on_the_ground(block, place.grid, placement) for block in own)
                splits[name].append(
                    replace(place.scene, id=f"{place.scene.id}_{name}", blocks=outlines)
                )
    return splits


def _block_grid(
    counted: Sequence[ClassCounts], group: Sequence[int], side: float, layout: Layout
) -> list[_SpatialBlock]:
    """Return the blocks that have labels, of about `side` px and with edges between cells."""
    first = counted[group[0]]
    grid, cell = first.place.grid, first.cell
    if layout:
        centres = {i: placed(counted[i].centres, layout[i]) for i in group}
    else:
        centres = {i: moved(counted[i].centres, counted[i].place.grid, grid) for i in group}
    everything = np.concatenate(list(centres.values()))
    if len(everything) == 0:
        return []
    low = np.round(everything.min(0) - cell / 2)
    cells = np.ceil((everything.max(0) + cell / 2 - low) / cell - 1e-6)
    edges = [
        start + cell * np.unique(np.round(np.linspace(0, n, max(1, round(n * cell / side)) + 1)))
        for start, n in zip(low, cells, strict=True)
    ]
    found: dict[tuple[int, int], dict[int, np.ndarray]] = {}
    for index, points in centres.items():
        at = np.column_stack([np.searchsorted(edges[a][1:-1], points[:, a]) for a in (1, 0)])
        for row, column in np.unique(at, axis=0).tolist():
            inside = (at == (row, column)).all(1)
            found.setdefault((row, column), {})[index] = counted[index].counts[inside].sum(0)
    if len(group) > 1 or grid.by_control:  # then the outer edges are not exact
        for own in edges:
            own[[0, -1]] += (-cell, cell)
    xs, ys = (own.tolist() for own in edges)
    return [
        _SpatialBlock(grid, (xs[column], ys[row], xs[column + 1], ys[row + 1]), counts)
        for (row, column), counts in sorted(found.items())
    ]


def _on_the_ground(block: _SpatialBlock, grid: Grid, placement: Affine | None) -> Bounds | str:
    """Return a block in the CRS of `grid`: as a box if it is one there, else as WKT."""

    def to_ground(points: np.ndarray) -> np.ndarray:
        if placement is not None:
            return grid.to_ground(placed(points, ~placement))
        return reprojected(block.grid.to_ground(points), block.grid.ground_crs, grid.ground_crs)

    outline = shapely.transform(shapely.box(*block.pixels), to_ground)
    pixel = math.sqrt(outline.area / shapely.box(*block.pixels).area)
    digits = max(0, 3 - math.floor(math.log10(pixel)))
    if outline.area < outline.envelope.area * (1 - 1e-9):
        return str(shapely.to_wkt(outline, digits))
    west, south, east, north = (round(value, digits) for value in outline.bounds)
    return west, south, east, north
