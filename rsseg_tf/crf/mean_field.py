"""Mean-field inference in a fully connected CRF (Kraehenbuehl and Koltun, 2011), on lattices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsseg_tf.crf.compiler import LANES, add_scaled, compiled
from rsseg_tf.crf.lattice import PermutohedralLattice


def mean_field(
    probabilities: np.ndarray, lattices: Sequence[PermutohedralLattice], iterations: int
) -> np.ndarray:
    """Return the beliefs under one Potts kernel for each lattice.

    Between iterations only the vertices' sums are kept, and no array of beliefs.
    """
    lanes = -(-len(probabilities) // LANES) * LANES
    vertices, weights, neighbours = zip(*lattices, strict=True)
    sums, filtered = (
        [np.zeros(n.shape[1] * lanes, np.float32) for n in neighbours] for _ in range(2)
    )
    beliefs = np.empty_like(probabilities)
    for iteration in range(iterations + 1):
        first, last = iteration == 0, iteration == iterations
        _sweep(probabilities, vertices, weights, tuple(filtered), tuple(sums), beliefs, first, last)
        for index, axes in enumerate(() if last else neighbours):
            source, spare = sums[index], filtered[index]
            for pairs in axes:
                _blur(source, spare, pairs, lanes)
                source, spare = spare, source
            spare[:] = 0
            filtered[index], sums[index] = source, spare
    return beliefs


@compiled
def _blur(source: np.ndarray, out: np.ndarray, pairs: np.ndarray, lanes: int) -> None:
    """Add half of both neighbours along one axis to each vertex."""
    half = np.float32(0.5)
    for first in range(0, len(pairs), 256):
        last = min(first + 256, len(pairs))
        for i in range(np.uint64(first * lanes), np.uint64(last * lanes)):
            out[i] = source[i]
        for k in range(0, lanes, LANES):
            for vertex in range(first, last):
                add_scaled(
                    out, vertex * lanes + k, source, np.int64(pairs[vertex, 0]) * lanes + k, half
                )
                add_scaled(
                    out, vertex * lanes + k, source, np.int64(pairs[vertex, 1]) * lanes + k, half
                )


@compiled
def _gather(
    row: np.ndarray, sums: np.ndarray, vertices: np.ndarray, weights: np.ndarray, lanes: int
) -> None:
    for k in range(0, lanes, LANES):
        for x in range(len(vertices)):
            for r in range(vertices.shape[1]):
                add_scaled(
                    row, x * lanes + k, sums, np.int64(vertices[x, r]) * lanes + k, weights[x, r]
                )


@compiled
def _scatter(
    row: np.ndarray, sums: np.ndarray, vertices: np.ndarray, weights: np.ndarray, lanes: int
) -> None:
    for k in range(0, lanes, LANES):
        for x in range(len(vertices)):
            for r in range(vertices.shape[1]):
                add_scaled(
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
            add_scaled(row, start + k, unscaled, start + k, one / total)


@compiled
def _sweep(
    probabilities: np.ndarray,
    vertices: Any,
    weights: Any,
    filtered: Any,
    sums: Any,
    beliefs: np.ndarray,
    first: bool,
    last: bool,
) -> None:
    """Update each row from `filtered`, and add it onto `sums`; the `last` sweep keeps it."""
    classes, height, width = probabilities.shape
    lanes = -(-classes // LANES) * LANES
    row, prior = np.zeros(width * lanes, np.float32), np.zeros((width, lanes), np.float32)
    for y in range(height):
        start, end = y * width, (y + 1) * width
        for k in range(classes):
            for x in range(width):
                prior[x, k] = probabilities[k, y, x]
        row[:] = 0
        for j in range(0 if first else len(vertices)):
            _gather(row, filtered[j], vertices[j][start:end], weights[j][start:end], lanes)
        _update(row, prior.ravel(), lanes)
        if last:
            for k in range(classes):
                for x in range(width):
                    beliefs[k, y, x] = row[np.uint64(x * lanes + k)]
        else:
            for j in range(len(vertices)):
                _scatter(row, sums[j], vertices[j][start:end], weights[j][start:end], lanes)
