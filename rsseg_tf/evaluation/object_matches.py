"""Pairing true objects with predicted ones, and the scores that follow."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely

LEAST_IOU = 0.5
OUTCOMES = ("found", "merged", "missed", "false")


class Matching(NamedTuple):
    """The objects of one class in one scene, as polygons, by what became of them."""

    found: np.ndarray  # true ones that have a prediction of their own
    merged: np.ndarray  # true ones that lie mostly in a prediction together with another
    missed: np.ndarray  # the other true ones
    false: np.ndarray  # predictions that neither find nor merge true objects
    predicted: np.ndarray  # all predictions


def outcomes(truth: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcome of each true polygon, and of each predicted one, as `Matching` names it.

    A prediction is "found", "merged" or "false".
    """
    ours, theirs = shapely.STRtree(predicted).query(truth, "intersects")
    shared = shapely.area(shapely.intersection(truth[ours], predicted[theirs]))
    true_areas = shapely.area(truth)[ours]
    iou = shared / (true_areas + shapely.area(predicted)[theirs] - shared)
    found, used = np.zeros(len(truth), bool), np.zeros(len(predicted), bool)
    for pair in np.argsort(-iou, kind="stable")[: np.count_nonzero(iou >= LEAST_IOU - 1e-9)]:
        if not (found[ours[pair]] or used[theirs[pair]]):
            found[ours[pair]] = used[theirs[pair]] = True
    inside = shared >= true_areas / 2
    merging = np.bincount(theirs[inside], minlength=len(predicted)) > 1
    merged = np.isin(np.arange(len(truth)), ours[inside & merging[theirs]])
    return (
        np.select([found, merged], ["found", "merged"], "missed"),
        np.select([used, merging], ["found", "merged"], "false"),
    )


def match(truth: np.ndarray, predicted: np.ndarray) -> Matching:
    ours, theirs = outcomes(truth, predicted)
    found, merged, missed = (truth[ours == name] for name in OUTCOMES[:3])
    return Matching(found, merged, missed, predicted[theirs == "false"], predicted)


def count(matching: Matching) -> dict[str, int]:
    return {name: len(shapes) for name, shapes in matching._asdict().items()}


def object_scores(counts: Iterable[dict[str, int]]) -> dict[str, Any]:
    """Add up counts. The scores of a class without any object are None."""
    parts = list(counts)
    total = {name: sum(part[name] for part in parts) for name in Matching._fields}
    found, predicted = total["found"], total["predicted"]
    true = found + total["merged"] + total["missed"]
    ratios = {
        "precision": found / max(predicted, 1),
        "recall": found / max(true, 1),
        "f1": 2 * found / max(true + predicted, 1),
    }
    return (ratios if true + predicted else dict.fromkeys(ratios)) | {"true": true} | total
