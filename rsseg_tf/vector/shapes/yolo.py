"""YOLO's text files, one for each picture, as LabelMe's shapes in shares of the picture."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from rsseg_tf.support import limits
from rsseg_tf.support.config import read_yaml
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_head, read_text

_ROW = re.compile(r"\s*\d+([ \t]+[-+.\deE]+){4}")


def is_yolo(path: InputPath) -> bool:
    """An empty file says that its picture has no object, if it lies where YOLO keeps labels."""
    if path.stat().st_size > limits.ANNOTATION_BYTES:
        return False
    if head := read_head(path, 400).strip():
        return bool(_ROW.match(head))
    return "labels" in path.absolute().parts[-3:-1]


def _nearest_names(path: InputPath) -> tuple[InputPath | None, dict[int, str]]:
    """Return the nearest file that names the classes, and those names."""
    for folder in path.absolute().parents[:4]:
        for name in ("classes.txt", "obj.names", "data.yaml", "data.yml", "dataset.yaml"):
            file = folder / name
            if file.is_file() and (names := _names(file, file.stat().st_mtime_ns)):
                return file, names
    return None, {}


@lru_cache(8)
def _names(file: InputPath, _changed: int) -> dict[int, str]:
    if file.suffix in (".txt", ".names"):
        return dict(enumerate(read_text(file).strip().splitlines()))
    names = read_yaml(file).get("names") or {}
    pairs = names.items() if isinstance(names, dict) else enumerate(names)
    return {int(number): str(name) for number, name in pairs}


def yolo_drawings(path: InputPath) -> Iterator[tuple[Any, ...]]:
    file, names = _nearest_names(path)
    shapes = []
    for row in filter(None, map(str.split, read_text(path, limits.ANNOTATION_BYTES).splitlines())):
        number, values = int(row[0]), np.array(row[1:], float)
        points = values[: len(values) // 2 * 2].reshape(-1, 2)  # a confidence may follow
        if len(points) < 2 or not (np.abs(points - 0.5) < 1).all():
            raise ValueError("its coordinates are not shares of the picture, from 0 to 1")
        if names and number not in names:
            raise ValueError(f"{file} has no class {number}")
        shape = {"label": names.get(number, f"class_{number}"), "shape_type": "polygon"}
        if len(points) == 2:  # a box, by its centre and size
            points, shape["shape_type"] = points[0] + points[1] * [[-0.5], [0.5]], "rectangle"
        shapes.append(shape | {"points": points})
    yield path.name, None, None, shapes
