"""The XML of "CVAT for images", as LabelMe's shapes."""

from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rsseg_tf.support import limits
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text

_KINDS = {"polygon": "polygon", "polyline": "linestrip", "points": "points"}


def ellipse(radii: np.ndarray) -> np.ndarray:
    turns = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    return radii * np.c_[np.cos(turns), np.sin(turns)]


def turned(outline: np.ndarray, angle: float) -> np.ndarray:
    """Turn points about the origin by radians, clockwise in a picture."""
    return outline @ np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])


def _shape(node: ElementTree.Element) -> dict[str, Any]:
    def numbers(*keys: str) -> np.ndarray:
        return np.array([float(node.attrib[key]) for key in keys])

    own = {"label": node.attrib["label"]}
    if node.tag in _KINDS:
        points = [pair.split(",") for pair in node.attrib["points"].split(";")]
        return own | {"shape_type": _KINDS[node.tag], "points": points}
    if node.tag == "mask":
        box = [numbers("left", "top"), numbers("width", "height")]
        runs = list(map(int, node.attrib["rle"].split(",")))
        return own | {"shape_type": "runs", "points": box, "runs": runs}
    if node.tag == "box":
        low, high = numbers("xtl", "ytl"), numbers("xbr", "ybr")
        centre, outline = (low + high) / 2, (high - low) / 2 * [(-1, -1), (1, -1), (1, 1), (-1, 1)]
    elif node.tag == "ellipse":
        centre, outline = numbers("cx", "cy"), ellipse(numbers("rx", "ry"))
    else:
        raise ValueError(f"the shape type '{node.tag}' is not known")
    angle = np.radians(float(node.get("rotation", 0)))
    return own | {"shape_type": "polygon", "points": centre + turned(outline, angle)}


def cvat_drawings(path: InputPath) -> Iterator[tuple[Any, ...]]:
    """Yield each picture's name, height, width and shapes, the lowest shape first."""
    if "<!ENTITY" in (content := read_text(path, limits.ANNOTATION_BYTES)):
        raise ValueError("it defines XML entities")
    root = ElementTree.fromstring(content)
    if root.find("track") is not None:
        raise ValueError("it holds tracks, and must be 'CVAT for images'")
    for image in root.iter("image"):
        nodes = sorted((n for n in image if n.tag != "tag"), key=lambda n: int(n.get("z_order", 0)))
        shapes = [_shape(node) for node in nodes]
        yield image.attrib["name"], image.get("height"), image.get("width"), shapes
