"""Pairing true points with predicted ones by distance, as in Ventura et al. (2024)."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

# The bounds of the default distance. At the paper's 60 cm, the first two are both its 6 m.
LEAST_PIXELS, MOST_METRES, MOST_PIXELS = 10, 6.0, 50
ROUNDING = 1e-6  # of the distance: a pair at exactly that distance survives a change of units


def default_distance(true_xy: Iterable[np.ndarray], pixel_size: float | None) -> float:
    """Return the distance to match within, from each scene's (N, 2) true points of one class.

    It is half the median distance to the nearest neighbour, up to 6 m, but at least 10 pixels.
    Points and result are in metres. Without a `pixel_size` they are in pixels, up to 50 of them.
    """
    places = (np.unique(own, axis=0) for own in true_xy)
    gaps = [KDTree(own).query(own, 2)[0][:, 1] for own in places if len(own) > 1]
    spacing = float(np.median(np.concatenate(gaps))) if gaps else np.inf
    most = MOST_METRES if pixel_size else MOST_PIXELS
    return float(f"{max(min(spacing / 2, most), LEAST_PIXELS * (pixel_size or 1)):.2g}")


def match_points(
    true_xy: np.ndarray, predicted_xy: np.ndarray, within: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair (N, 2) points one to one, each pair at most `within` apart.

    There are as many pairs as possible, and among such pairings the total distance is least.
    Returns the pairs' true indices in ascending order, their predicted indices, and distances.
    """
    true_tree, predicted_tree = (
        KDTree(own, balanced_tree=False) for own in (true_xy, predicted_xy)
    )
    near = true_tree.sparse_distance_matrix(
        predicted_tree, within * (1 + ROUNDING), output_type="ndarray"
    )
    if not len(near):
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    trues, rows = np.unique(near["i"], return_inverse=True)
    predictions, columns = np.unique(near["j"], return_inverse=True)
    # Each true point may take a column of its own, for more than any set of pairs costs.
    alone, penalty = np.arange(len(trues)), (near["v"].max() or 1) * (len(trues) + 1)
    chosen = _assignment(
        np.r_[rows, alone],
        np.r_[columns, len(predictions) + alone],
        np.r_[near["v"], np.full(len(trues), penalty)],
    )
    paired = chosen < len(predictions)
    ours, theirs = trues[paired], predictions[chosen[paired]]
    return ours, theirs, np.linalg.norm(true_tree.data[ours] - predicted_tree.data[theirs], axis=1)


def _assignment(rows: np.ndarray, columns: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the column of each row in the cheapest assignment along the given edges.

    This is the Hungarian method, with many augmenting paths from each search. SciPy's sparse
    solver takes time in the square of the rows, which in an orchard are all connected.
    """
    count, order = rows.max() + 1, np.argsort(columns, kind="stable")
    rows, columns, costs = rows[order], columns[order] + count, costs[order]
    nodes = columns.max() + 1  # the rows, and then the columns

    def graph(starts: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> csr_matrix:
        return csr_matrix((weights, (starts, ends)), (nodes, nodes))

    _, group = connected_components(graph(columns, rows, np.ones(len(rows))), directed=False)
    chosen, potential = np.full(count, -1), np.zeros(nodes)
    while len(waiting := np.flatnonzero(chosen < 0)):
        unsettled = np.isin(group, group[waiting], kind="table")
        rows, columns, costs = (own[unsettled[rows]] for own in (rows, columns, costs))
        holders = np.flatnonzero(unsettled[:count] & (chosen >= 0))
        is_free = unsettled.copy()
        is_free[:count] = is_free[chosen[holders]] = False
        slack = np.maximum(costs + potential[columns] - potential[rows], 0)
        residual = graph(
            np.r_[holders, columns], np.r_[chosen[holders], rows], np.r_[0.0 * holders, slack]
        )
        distance, before, source = dijkstra(
            residual, indices=np.flatnonzero(is_free), return_predecessors=True, min_only=True
        )
        potential[unsettled] += distance[unsettled]
        # Paths from different free columns share no node, so each serves its nearest waiting row.
        waiting = waiting[np.argsort(distance[waiting], kind="stable")]
        moving = waiting[np.unique(source[waiting], return_index=True)[1]]
        while len(moving):
            chosen[moving] = before[moving]
            displaced = before[before[moving]]
            moving = displaced[displaced >= 0]
    return chosen - count
