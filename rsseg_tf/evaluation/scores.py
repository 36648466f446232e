"""The confusion matrix, and the scores that follow from it.

A matrix may have one column more than rows. That holds the unpredicted pixels: labelled ones that
the map leaves empty. They count against their true class, and for no predicted one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsseg_tf.raster.classes import IGNORE

EROSION_RADIUS = 3  # pixels, as the ISPRS benchmark describes it
MEASURES = ("precision", "recall", "f1", "iou")
POINT_OUTCOMES = ("found", "missed", "false")


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Count uint8 pixels by (truth, prediction) in int64, leaving out those that are 255."""
    return with_unpredicted(truth, predicted, classes)[:, :classes]


def with_unpredicted(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Return the confusion matrix with a last column for the predictions that are 255."""
    pairs = truth.astype(np.uint16) << 8 | predicted
    counts = np.bincount(pairs.ravel(), minlength=1 << 16).reshape(256, 256)
    if counts[classes:IGNORE].any() or counts[:, classes:IGNORE].any():
        raise ValueError(f"class indices must be below {classes}, or {IGNORE}")
    return counts[:classes, [*range(classes), IGNORE]].astype(np.int64)


def unit_counts(result: Mapping[str, Any], labels: str, by_blocks: bool) -> np.ndarray:
    """Return (blocks or scenes, classes, classes + 1) from what `evaluate` returns."""
    if by_blocks:
        square = np.array(result["blocks"][labels])
        empty = result["blocks"].get("unpredicted", {}).get(labels, 0)
    else:
        scenes = [scene[labels] for scene in result["scenes"].values()]
        square = np.array([scene["confusion"] for scene in scenes])
        empty = [scene.get("unpredicted", [0] * square.shape[1]) for scene in scenes]
    return np.dstack([square, np.broadcast_to(empty, square.shape[:2])])


def unit_points(result: Mapping[str, Any], by_blocks: bool) -> np.ndarray:
    """Return (blocks or scenes, classes with points, outcomes) from what `evaluate` returns."""
    if by_blocks:
        return np.stack(list(result["blocks"]["points"].values()), 1)
    scenes = (scene["points"].values() for scene in result["scenes"].values())
    return np.array([[[own[key] for key in POINT_OUTCOMES] for own in scene] for scene in scenes])


def erode(labels: np.ndarray, radius: int = EROSION_RADIUS) -> np.ndarray:
    """Ignore each pixel that has another label within a disc of `radius`. Edges are not eroded."""
    height, width = labels.shape
    padded = np.pad(labels, radius, "edge")
    mixed = np.zeros(labels.shape, bool)
    for row, column in np.ndindex(2 * radius + 1, 2 * radius + 1):
        if (row - radius) ** 2 + (column - radius) ** 2 <= radius**2:
            mixed |= padded[row : row + height, column : column + width] != labels
    return np.where(mixed, np.uint8(IGNORE), labels)


def class_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return each measure by class for (..., classes, classes). An absent class is NaN.

    A class is absent when it is in neither the truth nor the prediction.
    """
    hits = np.diagonal(confusion, axis1=-2, axis2=-1).astype(float)
    return _ratios(hits, confusion.sum(-1), confusion.sum(-2)[..., : hits.shape[-1]])


def point_ratios(outcomes: np.ndarray) -> dict[str, np.ndarray]:
    """Return precision, recall and F1 for (..., outcomes) of points, as `class_scores` does."""
    found, missed, false = np.moveaxis(outcomes, -1, 0)[:3]
    ratios = _ratios(found, found + missed, found + false)
    return {name: ratios[name] for name in MEASURES[:3]}


def _ratios(hits: np.ndarray, true: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    ratios = {
        "precision": hits / np.maximum(predicted, 1),
        "recall": hits / np.maximum(true, 1),
        "f1": 2 * hits / np.maximum(true + predicted, 1),
        "iou": hits / np.maximum(true + predicted - hits, 1),
    }
    return {name: np.where(true + predicted > 0, ratio, np.nan) for name, ratio in ratios.items()}


def _number(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _mean(values: np.ndarray) -> float | None:
    present = values[~np.isnan(values)]
    return float(present.mean()) if present.size else None


def summarise(confusion: np.ndarray, names: Sequence[str], isprs: bool = False) -> dict[str, Any]:
    """Return the scores as plain data. `isprs` adds the means without the last class, clutter."""
    pixels, by_class = int(confusion.sum()), class_scores(confusion)
    square, accuracy, kappa = confusion[:, : len(names)], None, None
    if pixels:
        accuracy = float(np.trace(confusion) / pixels)
        chance = float((square.sum(0) / pixels) @ (confusion.sum(1) / pixels))
        kappa = (accuracy - chance) / (1 - chance) if chance < 1 else None
    scores: dict[str, Any] = {"pixels": pixels, "overall_accuracy": accuracy, "kappa": kappa}
    scores |= {f"mean_{m}": _mean(by_class[m]) for m in MEASURES}
    if isprs:
        scores |= {f"mean_{m}_without_clutter": _mean(by_class[m][:-1]) for m in MEASURES}
    scores["confusion"] = square.tolist()
    scores["unpredicted"] = confusion[:, len(names) :].sum(1).tolist()
    scores["classes"] = {
        name: {m: _number(by_class[m][i]) for m in MEASURES} | {"pixels": int(confusion[i].sum())}
        for i, name in enumerate(names)
    }
    return scores
