"""Simplifying the regions of one block so that they still tile it.

Each border between two regions is simplified once, and both take the result. The block's own edge
does not move, so blocks fit together too. `shapely.coverage_simplify` would do the same by area,
but then no distance bounds how far an outline moves. `shapely.simplify` can preserve topology, but
takes time in proportion to the square of the number of borders.
"""

from itertools import pairwise

import numpy as np
import shapely

Rings = list[np.ndarray]  # a shell and its holes, each closed, as (N, 2) columns and rows


def polygons_of(shapes: list[Rings]) -> np.ndarray:
    rings = [ring for shape in shapes for ring in shape]
    offsets = [np.cumsum([0, *map(len, items)]) for items in (rings, shapes)]
    return shapely.from_ragged_array(
        shapely.GeometryType.POLYGON, np.concatenate(rings).astype(float), offsets
    )


def noded_together(shapes: list[Rings], parts: np.ndarray) -> list[Rings]:
    """Give regions of `parts` a vertex wherever a neighbour has one on their outline."""
    return _with_vertices(shapes, _corners(parts)[1])


def _with_vertices(shapes: list[Rings], vertices: np.ndarray) -> list[Rings]:
    noded = iter(_noded([ring for shape in shapes for ring in shape], vertices))
    return [[next(noded) for _ in shape] for shape in shapes]


def simplified_together(shapes: list[Rings], parts: np.ndarray, tolerance: float) -> list[Rings]:
    """`shapes` are all the regions of `parts`, as traced along its pixels' edges."""
    fixed, vertices = _corners(parts)
    shapes = _with_vertices(shapes, vertices)
    rings = [ring for shape in shapes for ring in shape]
    for ring in rings:
        if np.count_nonzero(_at(fixed, ring[:-1])) < 3:  # or it could collapse to a line
            sums, differences = ring.sum(1), ring[:, 0] - ring[:, 1]
            extremes = ring[
                [sums.argmin(), sums.argmax(), differences.argmin(), differences.argmax()]
            ]
            fixed[extremes[:, 1], extremes[:, 0]] = True
    kept = _kept(_borders(rings, fixed), fixed, tolerance)
    return [[_closed(ring[:-1][_at(kept, ring[:-1])]) for ring in shape] for shape in shapes]


def _at(marks: np.ndarray, points: np.ndarray) -> np.ndarray:
    return marks[points[:, 1], points[:, 0]]


def _closed(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, points[:1]])


def _corners(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels' corners at which borders meet, and those at which they meet or turn."""
    padded = np.pad(parts, 1, constant_values=-1)
    across, down = padded[:, 1:] != padded[:, :-1], padded[1:] != padded[:-1]
    upright = across[:-1].astype(np.uint8) + across[1:]
    level = down[:, :-1].astype(np.uint8) + down[:, 1:]
    junctions = upright + level > 2
    junctions[:: len(parts), :: parts.shape[1]] = True
    return junctions, (upright > 0) & (level > 0)


def _noded(rings: Rings, vertices: np.ndarray) -> Rings:
    """Return the rings with all the `vertices` that lie on them, as their neighbours have."""
    points, ends = np.concatenate(rings), np.cumsum([len(ring) for ring in rings])
    steps = np.diff(points, axis=0, append=points[-1:])
    steps[ends - 1] = 0
    lengths = np.abs(steps).sum(1)
    owners = np.repeat(np.arange(len(points)), lengths)
    along = np.arange(len(owners)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    walked = (points[owners] + np.sign(steps[owners]) * along[:, None]).astype(np.int32)
    wanted = _at(vertices, walked)
    cuts = np.searchsorted(owners[wanted], ends[:-1])
    return [_closed(ring) for ring in np.split(walked[wanted], cuts)]


def _borders(rings: Rings, fixed: np.ndarray) -> np.ndarray:
    """Return the points of each border from one `fixed` corner to the next, border after border."""
    borders: dict[int, np.ndarray] = {}
    for ring in rings:
        cuts = np.flatnonzero(_at(fixed, ring[:-1]))
        points = np.concatenate([ring[cuts[0] : -1], ring[: cuts[0] + 1]])
        # A border is known from both its sides by the least middle of its segments.
        middles = (points[1:] + points[:-1]).astype(np.int64) @ (1, 1 << 32)
        cuts -= cuts[0]
        keys, ends = np.minimum.reduceat(middles, cuts).tolist(), [*cuts.tolist(), len(middles)]
        for key, (start, stop) in zip(keys, pairwise(ends), strict=True):
            borders.setdefault(key, points[start : stop + 1])
    return np.concatenate(list(borders.values()))


def _kept(points: np.ndarray, fixed: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the corners that Douglas-Peucker leaves of the borders, with their topology intact.

    A stretch of a border can be pulled straight without crossing or passing anything if no other
    corner that is kept lies in its convex hull. Any other stretch is split at its farthest corner,
    which may in turn lie in another hull.
    """
    kept, corners = fixed.copy(), np.unique(points.view(np.int64)).view(np.int32).reshape(-1, 2)
    tree = shapely.STRtree(shapely.points(corners))
    stretches = _stretches(np.arange(len(points)), _at(kept, points))
    limits = np.full(len(stretches), tolerance)
    # Each corner in the hull of a stretch, and that stretch.
    inside, around = np.empty((0, 2), np.int32), np.empty((0, 2), np.int64)
    while len(stretches):
        lines = shapely.simplify(_lines(points, stretches), limits, preserve_topology=False)
        columns, rows = shapely.get_coordinates(lines).astype(int).T
        kept[rows, columns] = True
        along, _ = _along(stretches)
        stretches = _stretches(along, _at(kept, points[along]))
        owners, found = tree.query(shapely.convex_hull(_lines(points, stretches)), "intersects")
        is_end = (corners[found, None] == points[stretches[owners]]).all(2).any(1)
        inside = np.concatenate([inside, corners[found[~is_end]]])
        around = np.concatenate([around, stretches[owners[~is_end]]])
        stretches = np.unique(around[_at(kept, inside)], axis=0)
        stay = ~np.isin(around[:, 0], stretches[:, 0])
        inside, around = inside[stay], around[stay]
        straight = shapely.linestrings(points[stretches])
        limits = shapely.hausdorff_distance(_lines(points, stretches), straight) * (1 - 1e-9)
    return kept


def _stretches(along: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Return (N, 2) of the kept indices before and after each run of those that are left out."""
    steps = np.diff(is_kept.astype(np.int8))
    return np.column_stack([along[:-1][steps < 0], along[1:][steps > 0]])


def _along(stretches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all indices from the first to the last of each stretch, and the stretch of each."""
    counts = stretches[:, 1] - stretches[:, 0] + 1
    owners = np.repeat(np.arange(len(stretches)), counts)
    return np.arange(len(owners)) + (stretches[:, 1] + 1 - np.cumsum(counts))[owners], owners


def _lines(points: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    along, owners = _along(stretches)
    return shapely.linestrings(points[along], indices=owners)
