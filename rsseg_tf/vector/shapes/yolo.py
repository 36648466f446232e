"""YOLO's text files, one for each picture, as LabelMe's shapes in shares of the picture."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.support import limits
from rsseg_tf.support.config import read_yaml
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile
from rsseg_tf.support.text_files import read_head, read_text

_ROW = re.compile(r"\d+(\.0*|\.\d+[eE]\+\d+)?([ \t]+[-+.\deE]+){4,}\s*$")  # 1, 1.0 or 1.0e+00
_USUAL = ("classes.txt", "obj.names", "data.yaml", "data.yml", "dataset.yaml")


def _first_row(path: InputPath) -> str:
    head = read_head(path, 400).lstrip("\ufeff \t\r\n")
    return head.splitlines()[0] if head else ""


def is_yolo(path: InputPath) -> bool:
    """An empty or missing file says that its picture has no object, if it lies among YOLO's."""
    if path.is_file():
        if path.stat().st_size > limits.ANNOTATION_BYTES:
            return False
        if row := _first_row(path):
            return bool(_ROW.match(row))
        if "labels" in path.absolute().parts[-3:-1]:
            return True
    return path.parent.is_dir() and _has_rows(path.parent, _changed(path.parent))


def _changed(folder: InputPath) -> int:
    return 0 if isinstance(folder, RemoteFile) else folder.stat().st_mtime_ns


@lru_cache(16)
def _has_rows(folder: InputPath, _changed: int) -> bool:
    return any(file.is_file() and _ROW.match(_first_row(file)) for file in folder.glob("*.txt"))


@dataclass(frozen=True)
class _Description:
    """What a dataset's YAML or list of names says."""

    file: InputPath | None
    names: dict[int, str]
    has_keypoints: bool = False


def _nearest_description(path: InputPath) -> _Description:
    for folder in path.absolute().parents[:4]:
        usual = [folder / name for name in _USUAL]
        for files in (*([own] for own in usual), _other_lists(folder, _changed(folder))):
            found = [_description(f, f.stat().st_mtime_ns) for f in files if f.is_file()]
            found = [own for own in found if own.names]
            if any(own.names != found[0].names for own in found):
                raise InputError(
                    f"{folder}: has several files that name different classes for YOLO; call "
                    "the right one data.yaml"
                )
            if found:
                return found[0]
    return _Description(None, {})


@lru_cache(16)
def _other_lists(folder: InputPath, _changed: int) -> list[InputPath]:
    return [file for ending in ("*.yaml", "*.yml", "*.names") for file in folder.glob(ending)]


@lru_cache(64)
def _description(file: InputPath, _changed: int) -> _Description:
    if file.suffix in (".txt", ".names"):
        return _Description(file, dict(enumerate(read_text(file).strip().splitlines())))
    content: dict[str, Any] = {}
    if file.name in _USUAL:
        content = read_yaml(file)
    else:
        with suppress(InputError):  # it may be any program's
            content = read_yaml(file)
    names = content.get("names")
    pairs = dict(enumerate(names)) if isinstance(names, list) else names
    if not isinstance(pairs, dict) or not all(str(key).isdecimal() for key in pairs):
        return _Description(file, {})
    return _Description(file, {int(k): str(v) for k, v in pairs.items()}, "kpt_shape" in content)


def _are_poses(rows: list[np.ndarray]) -> bool:
    """Whether rows hold a box and its keypoints, each with or without its visibility.

    Keypoints lie in their box, or are 0. A polygon's corners may seem to as well, but its second
    then lies near the others, while in a pose that is the box's size.
    """
    if len({len(row) for row in rows}) != 1:
        return False
    table = np.array(rows)
    centres, sizes, rest = table[:, None, :2], table[:, None, 2:4], table[:, 4:]

    def inside(points: np.ndarray) -> np.ndarray:
        return (np.abs(points - centres) <= 0.6 * sizes).all(-1) | ~points.any(-1)

    for step in (3, 2):
        count, spare = divmod(rest.shape[1], step)
        points = rest[:, : count * step].reshape(len(rows), count, step)
        # Three numbers after a box are a keypoint, but four are the rest of an oriented box.
        if (
            count
            and spare < 2
            and (count, step, spare) != (1, 3, 1)
            and inside(points[..., :2]).all()
        ):
            is_flagged = step == 3 and np.isin(points[..., 2], (0, 1, 2)).all()
            given = points[..., :2].any(-1)
            reach = (np.linalg.norm(points[..., :2] - centres, axis=-1) * given).max(1)
            is_apart = ~inside(sizes)[:, 0] & (np.hypot(*(sizes - centres)[:, 0].T) > 2 * reach)
            if (is_flagged and (points[..., 2] == 2).any()) or is_apart.any():
                return True
    return False


def yolo_drawings(path: InputPath) -> Iterator[tuple[Any, ...]]:
    """An oriented box is written as the polygon of its corners, and is read as that."""
    text = read_text(path, limits.ANNOTATION_BYTES) if path.is_file() else ""
    rows = [np.array(line.split(), float) for line in text.splitlines() if line.strip()]
    if not all(np.isfinite(row).all() and row[0].is_integer() for row in rows):
        raise ValueError("a row is not a class's number and coordinates")
    described, shapes = _nearest_description(path), []
    are_poses = described.has_keypoints or _are_poses([row[1:] for row in rows if len(row) > 4])
    for row in rows:
        number, values = int(row[0]), row[1:5] if are_poses else row[1:]
        points = values[: len(values) // 2 * 2].reshape(-1, 2)  # a confidence may follow
        if len(points) > 2 and points[-1, 1] > 1 and points[-1, 1].is_integer():
            points = points[:-1]  # and then the number of a track
        if len(points) < 2 or not (np.abs(points - 0.5) < 1).all():
            raise ValueError("its coordinates are not shares of the picture, from 0 to 1")
        if described.names and number not in described.names:
            raise ValueError(f"{described.file} has no class {number}")
        shape = {"label": described.names.get(number, f"class_{number}"), "shape_type": "polygon"}
        if len(points) == 2:  # a box, by its centre and size
            points, shape["shape_type"] = points[0] + points[1] * [[-0.5], [0.5]], "rectangle"
        shapes.append(shape | {"points": points})
    yield path.name, None, None, shapes
