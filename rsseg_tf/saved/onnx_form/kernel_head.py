"""The head of a taught model as ONNX nodes, step by step as in its Keras layer."""

from collections.abc import Mapping

import numpy as np

from rsseg_tf.saved.onnx_form.nodes import END, Nodes

LEAST_SPREAD, LEAST_SQUARE, LEAST_SHARE = 0.05, 1e-3, 1e-4  # as in the Keras layer
Weights = Mapping[str, np.ndarray]


def kernel_head(
    op: Nodes, inputs: Mapping[str, str], weights: Weights, patch: int, known_classes: int
) -> str:
    """`known_classes` are the channels of the input "prior", if there is one."""
    mean, std = (op.constant(weights[name].reshape(-1, 1, 1)) for name in ("mean", "std"))
    pixels = op("Div", op("Sub", inputs["image"], mean), std)
    means, squares = (
        op("AveragePool", x, kernel_shape=[patch] * 2, strides=[patch] * 2)
        for x in (pixels, op("Mul", pixels, pixels))
    )
    deviations = op("Sqrt", op("Relu", op("Sub", squares, op("Mul", means, means))))
    features = [means, op("Log", op("Add", deviations, op.constant(LEAST_SPREAD)))]
    if "tokens" in inputs:
        features.append(inputs["tokens"])
    scores = _patch_scores(op, op.channels_last(op("Concat", *features, axis=1)), weights)
    scores = _pixel_scores(op, op.channels_first(scores), pixels, means, weights, patch)
    if "prior" not in inputs:
        return scores
    new_classes = weights["coefficients"].shape[1] - known_classes
    prior = op("Softmax", inputs["prior"], axis=1)
    prior = op("Pad", prior, op.integers(0, 0, 0, 0, 0, new_classes, 0, 0))
    return op("Log", op("Max", op("Add", prior, scores), op.constant(LEAST_SHARE)))


def _patch_scores(op: Nodes, features: str, weights: Weights) -> str:
    def times(x: str, name: str) -> str:
        return op("MatMul", x, op.constant(weights[name]))

    centred = op("Sub", features, op.constant(weights["centre"]))
    rows = op("Mul", centred, op.constant(weights["scale"]))
    cells = times(rows, "projection")
    lost = op("Sub", times(op("Mul", rows, rows), "whole"), times(op("Mul", cells, cells), "kept"))
    residual = op("Sqrt", op("Relu", op("Sub", lost, op.constant(weights["usual"]))))
    cells = op("Concat", cells, residual, axis=-1)
    distances = _squared_distances(op, cells, op.constant(weights["anchors"].T))
    return times(op("Exp", op("Neg", distances)), "coefficients")


def _pixel_scores(
    op: Nodes, scores: str, pixels: str, means: str, weights: Weights, patch: int
) -> str:
    """Each pixel takes the scores of the 3 x 3 patches around it, as far as it looks like them."""

    def rows(x: str, count: int) -> str:
        """Return (N, patch rows, patch columns, `count`, channels)."""
        return op("Reshape", op.channels_last(x), op.integers(0, 0, 0, count, -1))

    guide = op.constant(weights["guide"].T[..., None, None])
    smooth = op("AveragePool", _with_edges(op, op("Conv", pixels, guide)), kernel_shape=[3, 3])
    inside = rows(op("SpaceToDepth", smooth, blocksize=patch), patch**2)
    near = rows(_neighbours(op, op("Conv", means, guide)), 9)
    squares = _squared_distances(op, inside, op("Transpose", near, perm=[0, 1, 2, 4, 3]))
    distances = op("Sqrt", op("Add", squares, op.constant(LEAST_SQUARE)))
    shares = op("Softmax", op("Sub", op.constant(-weights["far"]), distances), axis=-1)
    mixed = op("MatMul", shares, rows(_neighbours(op, scores), 9))
    mixed = op.channels_first(op("Reshape", mixed, op.integers(0, 0, 0, -1)))
    return op("DepthToSpace", mixed, blocksize=patch)


def _squared_distances(op: Nodes, rows: str, columns: str) -> str:
    lengths = op("ReduceSumSquare", rows, axes=[-1]), op("ReduceSumSquare", columns, axes=[-2])
    products = op("MatMul", rows, op("Mul", columns, op.constant(2)))
    return op("Relu", op("Sub", op("Add", *lengths), products))


def _with_edges(op: Nodes, x: str) -> str:
    return op("Pad", x, op.integers(0, 0, 1, 1, 0, 0, 1, 1), mode="edge")


def _neighbours(op: Nodes, x: str) -> str:
    """Join the channels of each cell's 3 x 3 neighbours."""
    padded, axes, ends = _with_edges(op, x), op.integers(2, 3), (-2, -1, END)
    shifted = (
        op("Slice", padded, op.integers(row, column), op.integers(ends[row], ends[column]), axes)
        for row, column in np.ndindex(3, 3)
    )
    return op("Concat", *shifted, axis=1)
