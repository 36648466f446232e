"""The scores of the classes that are counted, with bootstrap intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.counts import SceneCounts
from rsseg_tf.evaluation.differences import resamples
from rsseg_tf.evaluation.point_matches import default_distance
from rsseg_tf.evaluation.point_scenes import (
    PointMatching,
    ScenePoints,
    neighbours,
    to_metres,
)
from rsseg_tf.evaluation.scores import POINT_OUTCOMES, point_ratios
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.box_shapes import lie_in
from rsseg_tf.raster.grids.boxes import Box

PointMatchings = dict[str, dict[str, PointMatching]]  # by scene, and then by class


def _in_metres(scenes: Mapping[str, ScenePoints], within: float | None) -> bool:
    bare = [scene_id for scene_id, own in scenes.items() if own.grid.pixel_size is None]
    if within and 0 < len(bare) < len(scenes):
        raise InputError(
            f"--within {within:g} is in metres, but the pixel size of {listing(bare, 3)} is not "
            "known; give `pixel_size:` in the dataset file"
        )
    return not bare


def _default(scenes: Sequence[ScenePoints], index: int, in_metres: bool) -> float:
    places = [(own.true.xy[own.true.indices == index], own.grid) for own in scenes]
    if not in_metres:
        return default_distance([xy for xy, _ in places], None)
    size = float(np.median([own.grid.pixel_size or 0 for own in scenes]))
    return default_distance([to_metres(*own) for own in places], size)


def _tally(matching: PointMatching, blocks: Sequence[Box]) -> np.ndarray:
    """Return for each block its found, missed and false points, and the squared distances."""
    return np.array(
        [
            [
                *(lie_in(getattr(matching, name), box).sum() for name in POINT_OUTCOMES),
                np.square(matching.distances[lie_in(matching.found, box)]).sum(),
            ]
            for box in blocks
        ]
    )


def _measures(tally: np.ndarray) -> dict[str, np.ndarray]:
    """Return the scores of (..., 4) tallies; NaN where one is undefined."""
    found, missed, false, squares = np.moveaxis(tally, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return point_ratios(tally) | {
            "rmse": np.sqrt(squares / found),
            "count_error": false - missed,
            "relative_count_error": (false - missed) / (found + missed),
        }


def _as_data(tally: np.ndarray) -> dict[str, Any]:
    found, missed, false = map(int, tally[:3])
    scores = {k: float(own) if np.isfinite(own) else None for k, own in _measures(tally).items()}
    counts = {"true": found + missed, "predicted": found + false, "count_error": false - missed}
    return scores | counts | {"found": found, "missed": missed, "false": false}


def _intervals(tallies: np.ndarray) -> dict[str, list[float] | None] | None:
    """Return the 95 % interval of each score, from the (units, 4) tallies."""
    if len(tallies) < 2:
        return None
    drawn = _measures(np.concatenate([weights @ tallies for weights in resamples(len(tallies))]))
    defined = {name: own[np.isfinite(own)] for name, own in drawn.items()}
    return {
        name: np.percentile(own, (2.5, 97.5)).tolist() if len(own) else None
        for name, own in defined.items()
    }


def add_points(
    result: dict[str, Any],
    counts: Mapping[str, SceneCounts],
    table: ClassTable,
    within: float | None,
) -> PointMatchings:
    """Match the points of all scenes, and enter their scores in `evaluate`'s result."""
    scenes = {scene_id: own.points for scene_id, own in counts.items() if own.points}
    in_metres = _in_metres(scenes, within)
    for own, others in neighbours(list(scenes.values()), within):
        own.look_at(others, within)
    has_ground = np.concatenate([own.full.any((1, 2)) for own in counts.values()])
    matchings: PointMatchings = {scene_id: {} for scene_id in scenes}
    for index in table.point_indices:
        name, parts = table.names[index], []
        distance = within or _default(list(scenes.values()), index, in_metres)
        for scene_id, own in scenes.items():
            matchings[scene_id][name] = own.match(index, distance, in_metres)
            parts.append(_tally(matchings[scene_id][name], counts[scene_id].blocks))
            result["scenes"][scene_id].setdefault("points", {})[name] = _as_data(parts[-1].sum(0))
        tallies = np.concatenate(parts)
        result.setdefault("points", {})[name] = _as_data(tallies.sum(0)) | {
            "within": distance,
            "unit": "m" if in_metres else "px",
            "intervals": _intervals(tallies[has_ground]),
        }
        if "blocks" in result:
            result["blocks"].setdefault("points", {})[name] = tallies[:, :3].astype(int).tolist()
    unit = "blocks" if len(has_ground) > len(scenes) else "scenes"
    result["resampled"] = {"unit": unit, "count": int(has_ground.sum())}
    return matchings
