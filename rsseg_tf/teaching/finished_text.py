"""The dataset file of the finished areas, which reads the image as the taught run does."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import shapely

from rsseg_tf.datasets.patterns import distinct_names, escaped
from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import ClassTable, LabelClass
from rsseg_tf.raster.scene import HEIGHTS, Scene
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile
from rsseg_tf.teaching.session import FewShotSession

FOLDER = "dataset"
_HEADER = """\
# The finished areas of this run, for `rsseg-tf train`. `teach` and `label` renew its labels from
# the samples whenever they run, and this file too unless you edit it.
# `val` adjoins `train`, so its scores do not say how the model does somewhere new.
"""


def file_of(part: str) -> str:
    """Return the path within the run of the objects, or of the ground of a split."""
    return f"{FOLDER}/{part}.gpkg"


def dataset_table(taught: ClassTable, names: Collection[str]) -> ClassTable:
    """All other classes have only spots, so together they are the background."""
    objects = [
        LabelClass(name=own.name, shown_as=own.color, objects=True)
        for own in taught.classes
        if own.name in names
    ]
    background = "background"
    while background in map(folded, names):
        background = f"other {background}"
    return ClassTable(classes=(LabelClass(name=background), *objects))


def dataset_text(
    run: Path, few_shot: FewShotSession, table: ClassTable, splits: Mapping[str, shapely.Geometry]
) -> str:
    label = {"path": file_of("objects"), "field": "class", "background": table.names[0]}
    scenes, ids = [], dict[str, list[str]]()
    for scene, frame in _images(few_shot):
        for name in (name for name, ground in splits.items() if (ground & frame).buffer(-1).area):
            ids.setdefault(name, []).append(own := f"{scene.id}_{name}")
            entry = {"id": escaped(own)} | _reading(scene, run)
            scenes.append(entry | {"label": label, "area": file_of(name)})
    content = {
        "format": FORMAT,
        "bands": list(few_shot.reader.image.bands),
        "classes": [own.model_dump(exclude_defaults=True) for own in table.classes],
        "scenes": scenes,
        "splits": ids,
        "silence": sorted({own["code"] for own in silenced_stops()}),
    }
    return _HEADER + dump_yaml({key: value for key, value in content.items() if value})


def _images(few_shot: FewShotSession) -> Iterator[tuple[Scene, shapely.Geometry]]:
    """Yield the image, or each tile of a mosaic, with its frame in the pixels of the whole."""
    scene, grid = few_shot.scene, few_shot.reader.native
    if scene.mosaic is None:
        yield scene, shapely.box(0, 0, grid.width, grid.height)
        return
    tiles = scene.mosaic.tiles
    for name, tile in zip(distinct_names([own.paths[0] for own in tiles]), tiles, strict=True):
        top, left, bottom, right = tile.box
        own = replace(scene, id=name, image=tile.paths, bands=tile.bands, mosaic=None)
        yield own, shapely.box(left, top, right, bottom)


def _reading(scene: Scene, run: Path) -> dict[str, Any]:
    images = [_spelt(path, run) for path in scene.image]
    heights = {kind: getattr(scene, kind) for kind in HEIGHTS if kind not in scene.height_bands}
    entry = {
        "image": images if len(images) > 1 else images[0],
        "bands": list(scene.bands or ()),
        **{kind: _spelt(path, run) for kind, path in heights.items() if path},
        "pixel_size": scene.pixel_size,
        "keep_border": scene.keep_border,
    }
    return {key: value for key, value in entry.items() if value}


def _spelt(path: InputPath, run: Path) -> str:
    """Only what lies in the run moves with it. A URL loses its password and signature."""
    if isinstance(path, RemoteFile):
        return escaped(path.url.unsigned().full)
    path, run = path.parent.resolve() / path.name, run.resolve()
    is_inside = path.is_relative_to(run)
    return escaped(f"./{path.relative_to(run).as_posix()}" if is_inside else path.as_posix())
