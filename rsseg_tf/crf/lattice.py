"""The permutohedral lattice of Adams, Baek and Davis (2010), for one Gaussian kernel.

Each pixel is tied to d + 1 vertices. Filtering adds the pixels onto their vertices, blurs along
each lattice axis, and reads the vertices back.

A vertex is known by a 64-bit linear hash of its coordinates, so that a step to a neighbour is one
addition in any dimension. Should two vertices ever share a hash, they merely share their sums.

Large arrays are made by NumPy, outside the compiled loops: its huge pages halve the time.
"""

from typing import NamedTuple

import numpy as np

from rsseg_tf.crf.compiler import compiled


class PermutohedralLattice(NamedTuple):
    vertices: np.ndarray  # (pixels, d + 1); vertex 0 stands for none, and always holds zero
    weights: np.ndarray  # the same shape; they include the kernel's weight and normalisation
    neighbours: np.ndarray  # (d + 1 axes, vertices, 2)


def build_lattice(
    guide: np.ndarray,
    spatial_sigma: float,
    colour_sigma: float,
    weight: float,
    origin: tuple[int, int],
) -> PermutohedralLattice:
    """`origin` is the block's place in its scene, so that all blocks lie on one lattice."""
    bands, height, width = guide.shape
    shape = (height * width, bands + 3)
    vertices, weights = np.empty(shape, np.uint32), np.empty(shape, np.float32)
    mix = np.random.default_rng(0).integers(-(2**63), 2**63, shape[1], np.int64)
    guide = np.ascontiguousarray(guide, np.float32)
    sigmas = float(spatial_sigma), float(colour_sigma)
    table, row, count = np.zeros((1 << (shape[0] // 2).bit_length(), 2), np.int64), 0, 0
    while True:
        row, count = _tie(guide, origin, sigmas, mix, vertices, weights, table, row, count)
        if row == height:
            break
        smaller, table = table, np.zeros((4 * len(table), 2), np.int64)
        _rehash(smaller, table)
    neighbours = np.zeros((shape[1], count + 1, 2), np.uint32)
    _link(table, mix, np.empty(count + 1, np.int64), neighbours)
    _normalise(vertices, weights, neighbours, float(weight))
    return PermutohedralLattice(vertices, weights, neighbours)


@compiled
def _slot(table: np.ndarray, key: int) -> int:
    """Return the row of (key, vertex) `table` that holds `key`, or the free one where it would."""
    mask = len(table) - 1
    slot = (key >> 32) & mask
    while table[slot, 1] != 0 and table[slot, 0] != key:
        slot = (slot + 1) & mask
    return slot


@compiled
def _rehash(table: np.ndarray, larger: np.ndarray) -> None:
    for row in range(len(table)):
        if table[row, 1] != 0:
            slot = _slot(larger, table[row, 0])
            larger[slot, 0], larger[slot, 1] = table[row, 0], table[row, 1]


@compiled
def _locate(features: np.ndarray, corner: np.ndarray, rest: np.ndarray, rank: np.ndarray) -> None:
    """Find the simplex around each point of a row: its first vertex, in units of d + 1, and the
    point's offset from it with the rank of each coordinate. Loops run along the row, to vectorise.
    """
    d, width = features.shape
    total = np.zeros(width)
    for i in range(d, -1, -1):
        scale = np.sqrt(2 / 3 / (i * (i + 1))) if i else 0.0
        source, corners, rests = features[max(i - 1, 0)], corner[i], rest[i]
        for x in range(width):
            part = source[x] * scale
            lifted = total[x] - i * part
            total[x] += part
            nearest = np.rint(lifted)
            corners[x], rests[x] = np.int32(nearest), lifted - nearest
    excess = np.zeros(width, np.int32)
    for i in range(d + 1):
        excess += corner[i]
    for i in range(d + 1):
        ranks, own = rank[i], rest[i]
        for x in range(width):
            ranks[x] = excess[x]
        for j in range(d + 1):
            other = rest[j]
            if j < i:
                for x in range(width):
                    ranks[x] += other[x] >= own[x]
            elif j > i:
                for x in range(width):
                    ranks[x] += other[x] > own[x]
    # Rounding may have left the plane on which the coordinates add up to zero: step back.
    for i in range(d + 1):
        ranks, corners, rests = rank[i], corner[i], rest[i]
        for x in range(width):
            back = np.int32(ranks[x] < 0) - np.int32(ranks[x] > d)
            ranks[x] += back * (d + 1)
            corners[x] += back
            rests[x] -= np.float32(back)


@compiled
def _tie(
    guide: np.ndarray,
    origin: tuple[int, int],
    sigmas: tuple[float, float],
    mix: np.ndarray,
    vertices: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    first_row: int,
    count: int,
) -> tuple[int, int]:
    """Fill in pixels' vertices and weights until `table` is half full; return the row reached."""
    bands, height, width = guide.shape
    n = bands + 3
    steps = mix.sum() - n * mix
    features = np.empty((n - 1, width))
    corner, rank = np.empty((n, width), np.int32), np.empty((n, width), np.int32)
    rest = np.empty((n, width), np.float32)
    axis_of, sorted_rest = np.zeros(n, np.int64), np.zeros(n, np.float32)
    last_key, last_vertex = np.zeros(n, np.int64), np.zeros(n, np.int64)
    features[0] = (np.arange(width) + origin[1]) / sigmas[0]
    for y in range(first_row, height):
        if 2 * (count + n * width) > len(table):
            return y, count
        features[1] = (y + origin[0]) / sigmas[0]
        for band in range(bands):
            for x in range(width):
                features[2 + band, x] = guide[band, y, x] / sigmas[1]
        _locate(features, corner, rest, rank)
        for x in range(width):
            key, pixel = 0, y * width + x
            for i in range(n):
                key += corner[i, x] * mix[i]
                place = np.uint64(n - 1 - rank[i, x])
                axis_of[place], sorted_rest[place] = i, rest[i, x]
            key *= n
            below = sorted_rest[n - 1] - np.float32(1)
            for r in range(n):
                if key != last_key[r] or last_vertex[r] == 0:
                    slot = _slot(table, key)
                    if table[slot, 1] == 0:
                        count += 1
                        table[slot, 0], table[slot, 1] = key, count
                    last_key[r], last_vertex[r] = key, table[slot, 1]
                vertices[pixel, r], weights[pixel, r] = last_vertex[r], sorted_rest[r] - below
                below = sorted_rest[r]
                key += steps[np.uint64(axis_of[r])]
    return height, count


@compiled
def _link(table: np.ndarray, mix: np.ndarray, keys: np.ndarray, neighbours: np.ndarray) -> None:
    for row in range(len(table)):
        keys[table[row, 1]] = table[row, 0]
    for axis, step in enumerate(mix.sum() - len(mix) * mix):
        for vertex in range(1, len(keys)):
            other = table[_slot(table, keys[vertex] + step), 1]
            if other:
                neighbours[axis, vertex, 0], neighbours[axis, other, 1] = other, vertex


@compiled
def _normalise(
    vertices: np.ndarray, weights: np.ndarray, neighbours: np.ndarray, weight: float
) -> None:
    """Fold the kernel's weight and its symmetric normalisation into the pixels' weights."""
    mass = np.zeros(neighbours.shape[1], np.float32)
    for pixel in range(len(vertices)):
        for r in range(vertices.shape[1]):
            mass[vertices[pixel, r]] += weights[pixel, r]
    for pairs in neighbours:
        before = mass.copy()
        for vertex in range(len(mass)):
            mass[vertex] += np.float32(0.5) * (before[pairs[vertex, 0]] + before[pairs[vertex, 1]])
    for pixel in range(len(vertices)):
        total = np.float32(1e-20)
        for r in range(vertices.shape[1]):
            total += weights[pixel, r] * mass[vertices[pixel, r]]
        factor = np.sqrt(np.float32(weight) / total)
        for r in range(vertices.shape[1]):
            weights[pixel, r] *= factor
