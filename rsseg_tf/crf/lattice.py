"""Mean-field inference on the permutohedral lattice, compiled by numba.

The method is that of Kraehenbuehl and Koltun (2011) on the lattice of Adams, Baek and Davis
(2010). Each pixel is tied to d + 1 vertices of a kernel's lattice; filtering adds the pixels
onto their vertices, blurs along each lattice axis, and reads the vertices back.

A vertex is known by a 64-bit linear hash of its coordinates, so that a step to a neighbour is
one addition in any dimension. Two of a block's vertices share a hash less than once in 10^5
blocks, and would then merely share their sums.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

LANES = 8  # classes are padded to a multiple of this, and handled as one vector
compiled = njit(
    cache=True, nogil=True, fastmath={"contract", "arcp", "reassoc", "nsz"}, error_model="numpy"
)


@intrinsic
def _add_scaled(_: Any, out: Any, at: Any, values: Any, start: Any, factor: Any) -> Any:
    """out[at:at + 8] += factor * values[start:start + 8], on flat float32 arrays.

    Spelt out for LLVM, which does not vectorise so short a loop between arrays that may overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            return builder.bitcast(
                builder.gep(array.data, [arguments[position + 1]]), vector.as_pointer()
            )

        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        target = address(0)
        product = builder.fmul(builder.load(address(2), align=4), factors, flags=["contract"])
        total = builder.fadd(builder.load(target, align=4), product, flags=["contract"])
        builder.store(total, target, align=4)
        return context.get_dummy_value()

    return types.void(out, types.int64, values, types.int64, types.float32), generate


@compiled
def _slot(table: np.ndarray, key: int) -> int:
    """Return the row of (key, vertex) `table` that holds `key`, or the free one where it would."""
    mask = len(table) - 1
    slot = (key >> 32) & mask
    while table[slot, 1] != 0 and table[slot, 0] != key:
        slot = (slot + 1) & mask
    return slot


@compiled
def _grown(table: np.ndarray) -> np.ndarray:
    larger = np.zeros((4 * len(table), 2), np.int64)
    for row in range(len(table)):
        if table[row, 1] != 0:
            slot = _slot(larger, table[row, 0])
            larger[slot, 0], larger[slot, 1] = table[row, 0], table[row, 1]
    return larger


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
def _build(
    guide: np.ndarray,
    origin: tuple[int, int],
    sigmas: tuple[float, float],
    mix: np.ndarray,
    vertices: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Fill in each pixel's vertices and weights; return each vertex's neighbours along each axis.

    Vertex 0 stands for a neighbour that does not exist, and always holds zero.
    """
    bands, height, width = guide.shape
    n = bands + 3
    steps = mix.sum() - n * mix
    features = np.empty((n - 1, width))
    corner, rank = np.empty((n, width), np.int32), np.empty((n, width), np.int32)
    rest = np.empty((n, width), np.float32)
    axis_of, sorted_rest = np.zeros(n, np.int64), np.zeros(n, np.float32)
    last_key, last_vertex = np.zeros(n, np.int64), np.zeros(n, np.int64)
    table, count = np.zeros((1 << 12, 2), np.int64), 0
    features[0] = (np.arange(width) + origin[1]) / sigmas[0]
    for y in range(height):
        while 2 * (count + n * width) > len(table):
            table = _grown(table)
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
    neighbours = np.zeros((n, count + 1, 2), np.uint32)
    for row in range(len(table)):
        key, vertex = table[row, 0], table[row, 1]
        for axis in range(n if vertex else 0):
            other = table[_slot(table, key + steps[axis]), 1]
            if other:
                neighbours[axis, vertex, 0], neighbours[axis, other, 1] = other, vertex
    return neighbours


@compiled
def _blur(values: np.ndarray, neighbours: np.ndarray, lanes: int) -> np.ndarray:
    """Add half of both neighbours along each axis in turn; `values` has `lanes` a vertex."""
    for axis in range(len(neighbours)):
        blurred = values.copy()
        for vertex in range(neighbours.shape[1]):
            a, b = np.int64(neighbours[axis, vertex, 0]), np.int64(neighbours[axis, vertex, 1])
            if lanes == 1:
                blurred[vertex] += np.float32(0.5) * (values[a] + values[b])
                continue
            for k in range(0, lanes, LANES):
                _add_scaled(blurred, vertex * lanes + k, values, a * lanes + k, np.float32(0.5))
                _add_scaled(blurred, vertex * lanes + k, values, b * lanes + k, np.float32(0.5))
        values = blurred
    return values


@compiled
def _normalise(
    vertices: np.ndarray, weights: np.ndarray, neighbours: np.ndarray, weight: float
) -> None:
    """Fold the kernel's weight and its symmetric normalisation into the pixels' weights."""
    mass = np.zeros(neighbours.shape[1], np.float32)
    for pixel in range(len(vertices)):
        for r in range(vertices.shape[1]):
            mass[vertices[pixel, r]] += weights[pixel, r]
    mass = _blur(mass, neighbours, 1)
    for pixel in range(len(vertices)):
        total = np.float32(1e-20)
        for r in range(vertices.shape[1]):
            total += weights[pixel, r] * mass[vertices[pixel, r]]
        factor = np.sqrt(np.float32(weight) / total)
        for r in range(vertices.shape[1]):
            weights[pixel, r] *= factor


@compiled
def _gather(
    row: np.ndarray, sums: np.ndarray, vertices: np.ndarray, weights: np.ndarray, lanes: int
) -> None:
    for k in range(0, lanes, LANES):
        for x in range(len(vertices)):
            for r in range(vertices.shape[1]):
                _add_scaled(
                    row, x * lanes + k, sums, np.int64(vertices[x, r]) * lanes + k, weights[x, r]
                )


@compiled
def _scatter(
    row: np.ndarray, sums: np.ndarray, vertices: np.ndarray, weights: np.ndarray, lanes: int
) -> None:
    for k in range(0, lanes, LANES):
        for x in range(len(vertices)):
            for r in range(vertices.shape[1]):
                _add_scaled(
                    sums, np.int64(vertices[x, r]) * lanes + k, row, x * lanes + k, weights[x, r]
                )


@compiled
def _update(row: np.ndarray, prior: np.ndarray, lanes: int) -> None:
    """Turn a row of messages into beliefs: prior x exp(message), normalised at each pixel."""
    one = np.float32(1)
    for i in range(len(row)):
        # exp(m) as (a short series of exp(m / 128)) ^ 128: unlike libm's, this vectorises.
        t = min(row[i], np.float32(80)) * np.float32(1 / 128)
        e = one + t * np.float32(1 / 6)
        for order in (1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0):
            e = one + t * np.float32(order) * e
        for _ in range(7):
            e *= e
        row[i] = e * prior[i]
    unscaled = row.copy()
    row[:] = 0
    for start in range(0, len(row), lanes):
        total = np.float32(0)
        for k in range(0, lanes, LANES):
            for lane in range(LANES):
                total += unscaled[np.uint64(start + k + lane)]
        for k in range(0, lanes, LANES):
            _add_scaled(row, start + k, unscaled, start + k, one / total)


@compiled
def _iterate(
    probabilities: np.ndarray, vertices: Any, weights: Any, neighbours: Any, iterations: int
) -> np.ndarray:
    """Run mean field row by row: between iterations, only the vertices' sums are kept."""
    classes, height, width = probabilities.shape
    lanes = -(-classes // LANES) * LANES
    row, prior = np.zeros(width * lanes, np.float32), np.zeros((width, lanes), np.float32)
    result = np.empty_like(probabilities)
    filtered = [np.zeros(0, np.float32) for _ in neighbours]
    for iteration in range(iterations + 1):
        sums = [np.zeros(links.shape[1] * lanes, np.float32) for links in neighbours]
        for y in range(height):
            start, end = y * width, (y + 1) * width
            for k in range(classes):
                for x in range(width):
                    prior[x, k] = probabilities[k, y, x]
            row[:] = 0
            for j in range(len(vertices) if iteration else 0):
                _gather(row, filtered[j], vertices[j][start:end], weights[j][start:end], lanes)
            _update(row, prior.ravel(), lanes)
            if iteration < iterations:
                for j in range(len(vertices)):
                    _scatter(row, sums[j], vertices[j][start:end], weights[j][start:end], lanes)
            else:
                for k in range(classes):
                    for x in range(width):
                        result[k, y, x] = row[np.uint64(x * lanes + k)]
        if iteration < iterations:
            filtered = [_blur(sums[j], neighbours[j], lanes) for j in range(len(vertices))]
    return result


def mean_field(
    probabilities: np.ndarray,
    kernels: Sequence[tuple[np.ndarray, float, float, float]],
    iterations: int,
    origin: tuple[int, int],
) -> np.ndarray:
    """Return the beliefs under Potts kernels, each (guide, spatial sigma, colour sigma, weight).

    `origin` is the block's place in its scene, so that all blocks lie on one lattice.
    """
    parts = []
    for guide, spatial, colour, weight in kernels:
        shape = (probabilities[0].size, len(guide) + 3)
        vertices, weights = np.empty(shape, np.uint32), np.empty(shape, np.float32)
        mix = np.random.default_rng(0).integers(-(2**63), 2**63, shape[1], np.int64)
        guide = np.ascontiguousarray(guide, np.float32)
        neighbours = _build(guide, origin, (float(spatial), float(colour)), mix, vertices, weights)
        _normalise(vertices, weights, neighbours, float(weight))
        parts.append((vertices, weights, neighbours))
    return _iterate(probabilities, *zip(*parts, strict=True), iterations)
