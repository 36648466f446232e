"""The scores and pictures of an evaluation, as one self-contained HTML page."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from rsseg_tf.datasets.previews import scene_views
from rsseg_tf.datasets.view import View
from rsseg_tf.evaluation import tables
from rsseg_tf.evaluation.object_matches import Matching
from rsseg_tf.evaluation.viewer import scene_pictures
from rsseg_tf.raster.classes import ClassTable, to_hex
from rsseg_tf.raster.maps.reader import MapCoding
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import tracking
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.remote.remote_file import InputPath

if TYPE_CHECKING:
    from rsseg_tf.evaluation.point_scores import PointMatchings

PICTURED_SCENES = 24
PICTURE_BYTES = 24_000_000  # of all scenes together
SIDE, PIXELS = 4096, 40_000_000  # at most: of one picture, and of the images of all scenes


def _rank(scores: Mapping[str, Any]) -> tuple[float, float]:
    """Put a scene with more missed and false points first, and then a less accurate one."""
    wrong = sum(own["missed"] + own["false"] for own in scores.get("points", {}).values())
    return -wrong, scores.get("full", {}).get("overall_accuracy") or 0


def write_report(
    out: Path,
    title: str,
    result: Mapping[str, Any],
    pairs: Sequence[tuple[Scene, InputPath]],
    view: View,
    table: ClassTable,
    coding: MapCoding,
    objects: Mapping[str, Mapping[str, Matching]],
    points: "PointMatchings",
) -> None:
    shown = sorted(pairs, key=lambda pair: _rank(result["scenes"][pair[0].id]))[:PICTURED_SCENES]
    side = min(SIDE, math.isqrt(PIXELS // len(shown)))
    pictures, legend, confusion = {}, [], np.zeros((0, 0))
    with tracking("drawing the report", shown) as each:
        for scene, path in each:
            views, frame = scene_views(scene, view, table, path, side, coding)
            pictures[scene.id] = scene_pictures(
                views if "full" in result else {"image": views["image"]},
                frame,
                objects.get(scene.id, {}),
                points.get(scene.id, {}),
                PICTURE_BYTES // len(shown),
            )
    if "full" in result:
        legend = [(table.names[i], to_hex(table.palette[i])) for i in table.area_indices]
        confusion = np.array(result["full"]["confusion"])
        if result["unpredicted_pixels"]:
            confusion = np.column_stack([confusion, result["full"]["unpredicted"]])
    pages = Environment(
        loader=PackageLoader("rsseg_tf", "evaluation"), autoescape=True, undefined=StrictUndefined
    )
    page = pages.get_template("report.html").render(
        title=title,
        result=result,
        tables=tables,
        legend=legend,
        confusion=confusion.tolist(),
        shares=(confusion / np.maximum(confusion.sum(1, keepdims=True), 1)).tolist(),
        pictures=pictures,
    )
    write_text(out, page)
