"""The pictures, outlines and points of one scene in the report, within a given number of bytes."""

import base64
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from PIL import Image

from rsseg_tf.evaluation.object_matches import OUTCOMES, Matching
from rsseg_tf.raster.grids.boxes import Box

if TYPE_CHECKING:
    from rsseg_tf.evaluation.point_scenes import PointMatching

THUMBNAIL = 640
OUTLINE_SHARE = 0.25  # of the bytes, and as much again for points
NUMBER_BYTES = 9  # of a coordinate in the page


def _embedded(name: str, picture: np.ndarray) -> str:
    kind, sink = "jpeg" if name == "image" else "png", io.BytesIO()
    image = Image.fromarray(picture)
    if kind == "png" and (colours := image.getcolors(256)):
        image = image.quantize(len(colours))
    image.save(sink, kind, quality=80)
    return f"data:image/{kind};base64,{base64.b64encode(sink.getvalue()).decode()}"


def scene_pictures(
    views: Mapping[str, np.ndarray],
    frame: Box,
    objects: Mapping[str, Matching],
    points: Mapping[str, "PointMatching"],
    room: int,
) -> dict[str, Any]:
    """`views` show `frame` of the scene, in whose pixels the `objects` and `points` are."""
    side = max(next(iter(views.values())).shape[:2])
    outlines, complete = _outlines(objects, max(frame.shape) / side, int(OUTLINE_SHARE * room))
    marks, has_all = _marks(points, int(OUTLINE_SHARE * room) // NUMBER_BYTES)
    room -= sum(map(len, outlines.values())) + len(str(marks))

    def every(step: int) -> dict[str, str]:
        return {name: _embedded(name, view[::step, ::step]) for name, view in views.items()}

    def fitting(step: int, most: float) -> dict[str, str]:
        while sum(map(len, (found := every(step)).values())) > most and step < side:
            step += 1
        return found

    thumbnails = fitting(-(-side // THUMBNAIL), room / 3)
    return {
        "frame": [frame.left, frame.top, *frame.shape[::-1]],
        "thumbnails": thumbnails,
        "layers": fitting(1, room * 2 / 3) if side > THUMBNAIL else None,
        "outlines": outlines,
        "points": marks,
        "complete": complete and has_all,
    }


def _marks(
    points: Mapping[str, "PointMatching"], room: int
) -> tuple[list[dict[str, list[list[float]]]], bool]:
    """Return each class's points by outcome, and whether all fit into `room` coordinates.

    A found one is followed by its prediction. Too many are thinned evenly, so that no part of the
    scene, and no outcome, looks better than it is.
    """
    classes = [
        {"found": np.hstack([own.found, own.partners]), "missed": own.missed, "false": own.false}
        for own in points.values()
    ]
    step = 1 + sum(xy.size for own in classes for xy in own.values()) // room
    thinned = [{key: xy[::step].round(1).tolist() for key, xy in own.items()} for own in classes]
    return thinned, step == 1


def _outlines(
    objects: Mapping[str, Matching], tolerance: float, room: int
) -> tuple[dict[str, str], bool]:
    """Return an SVG path for each outcome, the errors first, and whether all have found room."""
    paths = {}
    for outcome in [*reversed(OUTCOMES), "predicted"] if objects else ():
        shapes = np.concatenate([getattr(own, outcome) for own in objects.values()])
        rings, texts = shapely.get_rings(shapely.get_parts(shapely.simplify(shapes, tolerance))), []
        for ring in rings:
            text = "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords[:-1]) + "z"
            if (room := room - len(text)) < 0:
                break
            texts.append(text)
        paths[outcome] = "".join(texts)
    return paths, room >= 0
