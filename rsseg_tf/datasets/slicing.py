"""Exporting a dataset as tiles, for tools that want them as files. Training here does not."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, heights_of, load_dataset
from rsseg_tf.datasets.patterns import escaped
from rsseg_tf.datasets.reader import dataset_view, open_scene
from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE, ClassTable, to_hex
from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster, written_before
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import HEIGHTS, Scene
from rsseg_tf.support import limits
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.console import note, tracking
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_folder, publish_folder, scratch_beside
from rsseg_tf.vector.shapes.points import Points

KINDS = ("image", "label", "eroded_label", *HEIGHTS)


def slice_tiles(
    dataset: StrPath | Dataset,
    out: StrPath,
    *,
    tile: int = 512,
    overlap: float = 0.0,
    overwrite: bool = False,
) -> Path:
    """Write each scene as georeferenced tiles, and a dataset file in which they keep its split."""
    data, target = load_dataset(dataset), as_path(out)
    if not (1 <= tile <= limits.WINDOW and 0 <= overlap <= 0.95):
        raise InputError(
            f"expected a tile of 1 to {limits.WINDOW} px and an overlap of 0 to 0.95; "
            f"got {tile}, {overlap}"
        )
    check_folder(target, ["dataset.yaml", "points", *KINDS], local_inputs(data.files), overwrite)
    with keeping_findings(data.silence), scratch_beside(target / "dataset") as scratch:
        made = scratch / "made"
        with tracking("slicing", data.scenes.values()) as scenes:
            entries = {s.id: list(write_tiles(data, s, made, tile, overlap)) for s in scenes}
        splits = {
            name: [entry["id"] for i in ids for entry in entries[i]]
            for name, ids in data.splits.items()
        }
        earlier = written_before((target / kind for kind in KINDS), r".*_\d+_\d+")
        alone = set(target.glob("image/*.tif")) <= set(earlier)
        dots = (target / "points" / f"{path.stem}.json" for path in earlier)
        earlier += [path for path in dots if data.table.point_indices and path.is_file()]
        tiles = [entry for own in entries.values() for entry in own]
        hidden = any(scene_id.startswith(".") for scene_id in entries)
        content = tile_dataset(data, tiles, alone and not hidden) | {"splits": splits}
        content |= {"silence": list(data.silence)} if data.silence else {}
        (made / "dataset.yaml").write_text(dump_yaml(content), encoding="utf-8")
        publish_folder(made, target, "dataset.yaml", earlier)
    return target / "dataset.yaml"


def tile_dataset(
    dataset: Dataset, entries: list[dict[str, str]], as_pattern: bool = True
) -> dict[str, Any]:
    """Return a dataset file's content for tiles, whose labels hold class indices.

    `as_pattern` says that a pattern would find all of them, and nothing else.
    """
    table = dataset.table
    classes = [
        {"name": name, "color": to_hex(rgb), "value": i}
        | ({"points": True} if i in table.point_indices else {})
        for i, (name, rgb) in enumerate(zip(table.names, table.palette, strict=True))
    ]
    # One pattern where all tiles have the same files, so that the dataset file stays small.
    kinds = {tuple(entry) for entry in entries}
    files = {kind: Path(text).suffix for kind, text in entries[0].items() if kind != "id"}
    pattern = [{kind: f"{kind}/{{tile}}{suffix}" for kind, suffix in files.items()}]
    listed = [{key: escaped(text) for key, text in entry.items()} for entry in entries]
    scenes: list[dict[str, Any]] = list(pattern if as_pattern and len(kinds) == 1 else listed)
    for scene in (own for own in scenes if "points" in own):
        scene["label"] = [scene["label"], scene.pop("points")]
    return {
        "format": FORMAT,
        "bands": list(dataset.bands),
        "classes": classes,
        "scenes": scenes,
    }


def write_tiles(
    dataset: Dataset, scene: Scene, folder: Path, tile: int, overlap: float
) -> Iterator[dict[str, str]]:
    """Write one scene's tiles as <kind>/<scene>_<top>_<left>.tif, and yield their entries."""
    heights = tuple(heights_of([scene]))
    with open_scene(scene, replace(dataset_view(dataset), heights=heights)) as reader:
        whole = reader.grid
        labels = {
            kind: reader.labels(dataset.table, eroded=kind != "label")
            for kind in KINDS[1:3]
            if getattr(scene, kind)
        }
        points = reader.points(dataset.table)
        for box in (b for part in reader.require_region() for b in grid_tiles(part, tile, overlap)):
            if not (inside := reader.inside(box)).any():
                continue
            name = f"{scene.id}_{box.top}_{box.left}"
            grid = Grid(*box.shape)
            if whole.placed:
                grid = Grid(*box.shape, whole.transform_of(box), whole.crs)
            entry = {kind: f"{kind}/{name}.tif" for kind in ("image", *labels, *heights)}
            data, planes, valid = reader.read_parts(box)
            write_raster(folder / entry["image"], grid, data * inside, valid=valid & inside)
            for kind, plane in zip(heights, planes, strict=True):
                write_raster(folder / entry[kind], grid, plane)
            for kind, source in labels.items():
                own = np.where(inside, source.read(box), np.uint8(IGNORE))
                write_raster(folder / entry[kind], grid, own, dataset.table)
            if scene.label and dataset.table.point_indices:
                entry["points"], near = f"points/{name}.json", points.inside(box)
                near = near.where(inside[near.pixels(box)])
                _write_points(folder / entry["points"], near, box, dataset.table)
            yield {"id": name, **entry}
        for line in (line for source in labels.values() for line in source.verdict()):
            note(line)


def _write_points(path: Path, points: Points, box: Box, table: ClassTable) -> None:
    """Write the points of a tile as LabelMe does, which needs no CRS."""
    places = (points.xy - (box.left, box.top)).round(6).tolist()
    shapes = [
        {"label": table.names[index], "points": [xy], "shape_type": "point"}
        for xy, index in zip(places, points.indices, strict=True)
    ]
    picture = {"imagePath": f"../image/{path.stem}.tif", "imageData": None}
    picture_size = dict(zip(("imageHeight", "imageWidth"), box.shape, strict=True))
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"shapes": shapes} | picture | picture_size), encoding="utf-8")
