"""The JSON of the VGG Image Annotator (VIA) 1 and 2, as LabelMe's shapes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rsseg_tf.vector.shapes.cvat import ellipse, turned


def via_pictures(data: Any) -> list[dict[str, Any]]:
    """Return what an export or a project holds for each picture; nothing if `data` is neither."""
    if isinstance(data, dict):
        data = data.get("_via_img_metadata", data)
    entries = list(data.values()) if isinstance(data, dict) else data
    is_via = isinstance(entries, list) and all(
        isinstance(own, dict) and {"filename", "regions"} <= set(own) for own in entries
    )
    return entries if is_via else []


def _shape(region: dict[str, Any]) -> dict[str, Any]:
    own = region["shape_attributes"]

    def numbers(*keys: str) -> np.ndarray:
        return np.array([own[key] for key in keys], float)

    match own["name"]:
        case "polygon":
            kind, points = "polygon", numbers("all_points_x", "all_points_y").T
        case "polyline":
            kind, points = "linestrip", numbers("all_points_x", "all_points_y").T
        case "rect":
            corner = numbers("x", "y")
            kind, points = "rectangle", np.array([corner, corner + numbers("width", "height")])
        case "circle":
            kind, points = "polygon", numbers("cx", "cy") + ellipse(numbers("r", "r"))
        case "ellipse":  # whose angle is in radians, and is missing in older files
            outline = turned(ellipse(numbers("rx", "ry")), float(own.get("theta", 0)))
            kind, points = "polygon", numbers("cx", "cy") + outline
        case "point":
            kind, points = "point", numbers("cx", "cy")[None]
        case other:
            raise ValueError(f"the shape type '{other}' is not known")
    attributes = {
        # Checkboxes are stored as a mapping of those that are ticked.
        name: "+".join(sorted(k for k in value if value[k])) if isinstance(value, dict) else value
        for name, value in (region.get("region_attributes") or {}).items()
    }
    return {"shape_type": kind, "points": points, "attributes": attributes}


def via_drawings(pictures: list[dict[str, Any]]) -> Iterator[tuple[Any, ...]]:
    """Yield each picture's name and shapes. Its `size` is in bytes, so its sides are not known."""
    for picture in pictures:
        regions = picture["regions"]  # which version 1 numbers in a mapping
        regions = regions.values() if isinstance(regions, dict) else regions
        yield picture["filename"], None, None, [_shape(own) for own in regions if own]
