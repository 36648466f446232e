"""Joining the pieces of a region that meet along the edges of blocks."""

from collections.abc import Sequence

import numpy as np
import shapely


def joined_outline(
    shells: Sequence[np.ndarray], nodes: Sequence[tuple[int, int]]
) -> shapely.Polygon:
    """Return the union of closed rings of whole numbers, which meet only along rows and columns.

    It gets a vertex at each of the `nodes` that lies on it.

    A general union would take more than ten times as long for ten times the vertices.
    """
    if len(shells) == 1 and not nodes:
        return shapely.polygons(shells[0])
    points = np.concatenate([*shells, np.reshape(nodes, (-1, 2))]).astype(np.int64)
    # Each node passes for a ring of one point.
    owners = np.repeat(np.arange(len(shells) + len(nodes)), [*map(len, shells), *[1] * len(nodes)])
    for axis in (0, 1):
        points, owners = _with_neighbours_vertices(points, owners, axis)
    points, owners = points[owners < len(shells)], owners[owners < len(shells)]
    return shapely.coverage_union_all(shapely.polygons(shapely.linearrings(points, indices=owners)))


def _with_neighbours_vertices(
    points: np.ndarray, owners: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each edge that runs along `axis` the vertices of other rings that lie on it."""
    keys = points[:, 1 - axis] * 2**32 + points[:, axis]
    _, first, ranks = np.unique(keys, return_index=True, return_inverse=True)
    runs_along = (np.diff(points[:, 1 - axis]) == 0) & (np.diff(owners) == 0)
    jumps = np.append(np.diff(ranks) * runs_along, 0)
    counts = np.maximum(np.abs(jumps), 1)
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    ranks = np.repeat(ranks, counts) + np.repeat(np.sign(jumps), counts) * steps
    return points[first[ranks]], np.repeat(owners, counts)
