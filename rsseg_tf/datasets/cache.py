"""Scenes decoded once into flat files, from which any tile is a quick read."""

import hashlib
import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.heat_labels import area_classes, sampled_classes, with_heat
from rsseg_tf.datasets.instance_boundaries import with_boundaries
from rsseg_tf.datasets.labels import Labels
from rsseg_tf.datasets.reader import SceneReader, open_scene
from rsseg_tf.datasets.statistics import SAMPLED_PIXELS, BandStatistics, cell_counts, combine
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.pixels import fill_holes
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import HEIGHTS, Scene
from rsseg_tf.support import limits
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, trim
from rsseg_tf.support.console import progress, report_findings
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.support.remote.remote_file import may_change_unseen

VERSION = 5
CELL = 32  # side of the squares in which classes are counted, for sampling
CHUNK = 256  # rows in one file


@dataclass(frozen=True)
class CachedScene:
    """A decoded scene, or one separate part of its region.

    Its arrays are cut into files of CHUNK rows, each of its own type.
    """

    id: str
    folder: Path
    box: Box
    statistics: list[BandStatistics]
    class_counts: list[int]
    digest: str
    notes: list[Finding]
    # For each array and chunk: its type, or None where it is not stored, as all is valid.
    types: dict[str, list[str | None]]
    channels: dict[str, int]

    def cells(self) -> np.ndarray:
        """Return the count of each class in each CELL x CELL square."""
        return np.load(self.folder / "cells.npy")

    def read(
        self, box: Box, means: Sequence[float], bounds: Box | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (H, W, channels) float32 and labels; beyond `bounds`, `means` and ignored.

        Labels are (H, W), or with heat maps (H, W, planes).
        """
        inside = box.clipped(bounds or self.box)
        pixels = np.empty((*box.shape, len(means)), np.float32)
        labels = np.zeros((*box.shape, self.channels["label"]), np.uint8)
        labels[..., 0] = IGNORE
        if inside != box:
            pixels[:] = means
        for chunk in range(inside.top // CHUNK, -(-inside.bottom // CHUNK)) if inside.area else ():
            stored = Box(chunk * CHUNK, 0, (chunk + 1) * CHUNK, self.box.right).clipped(self.box)
            part = inside.clipped(stored)
            arrays = {
                name: self._map(name, chunk, stored)[(slice(None), *part.within(stored))]
                for name, types in self.types.items()
                if types[chunk]
            }
            valid = arrays["valid"][0] if "valid" in arrays else None
            planes = [*arrays["image"], *arrays.get("height", ())]
            fill_holes(planes, valid, means, out=pixels[part.within(box)])
            labels[part.within(box)] = np.moveaxis(arrays["label"], 0, -1)
        return pixels, labels if self.channels["label"] > 1 else labels[..., 0]

    def _map(self, name: str, chunk: int, stored: Box) -> np.ndarray:
        # Mapped for one read only, so that the pages do not add up in the process's memory.
        shape = (self.channels[name], *stored.shape)
        file = f"{self.folder}/{name}{chunk}"  # NumPy would resolve a Path, at twice the cost
        return np.asarray(np.memmap(file, np.dtype(self.types[name][chunk]), "r", shape=shape))

    def is_whole(self) -> bool:
        for name, types in self.types.items():
            for chunk, dtype in enumerate(types):
                rows = min(CHUNK, self.box.bottom - chunk * CHUNK)
                file = self.folder / f"{name}{chunk}"
                size = self.channels[name] * rows * self.box.right * np.dtype(dtype).itemsize
                if dtype and not (file.is_file() and file.stat().st_size == size):
                    return False
        return (self.folder / "cells.npy").is_file()


def sample_pixels(scenes: Sequence[CachedScene]) -> np.ndarray:
    """Return (N, channels) pixels from all over the scenes' labelled ground, with NaN for holes."""
    rng, holes = np.random.default_rng(0), [np.nan] * len(scenes[0].statistics)
    ends = np.cumsum([sum(scene.class_counts) for scene in scenes])
    owners = np.searchsorted(ends, (np.arange(SAMPLED_PIXELS) + 0.5) * ends[-1] / SAMPLED_PIXELS)
    sample = []
    for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
        cells = scenes[owner].cells().sum(-1)
        for cell in rng.choice(cells.size, count, p=cells.ravel() / cells.sum()):
            top, left = (CELL * int(at) for at in np.unravel_index(cell, cells.shape))
            pixels, labels = scenes[owner].read(Box(top, left, top + CELL, left + CELL), holes)
            sample.append(rng.choice(pixels[area_classes(labels) != IGNORE]))
    return np.array(sample)


def cache_scenes(dataset: Dataset, scenes: Sequence[Scene], view: View) -> list[CachedScene]:
    """Return a view of the scenes decoded, doing that for those that are new or changed."""
    cached = []
    with progress("reading scenes", len(scenes)) as advance:
        work = ordered_map(lambda s: _cache(dataset, s, view), scenes, min(4, usable_cores()))
        for parts in work:
            cached += parts
            advance()
    trim()
    report_findings(line for part in cached for line in part.notes)
    return cached


def _cache(dataset: Dataset, scene: Scene, view: View) -> list[CachedScene]:
    if missing := [kind for kind in view.heights if getattr(scene, kind) is None]:
        raise InputError(
            f"{dataset.path}: scene '{scene.id}' has no {missing[0]}; add one, or train without "
            "(--set inputs.heights=[])"
        )
    return cached_parts(scene, view, [dataset.table], partial(_decode, dataset, scene, view))


def cached_parts(
    scene: Scene, view: View, facts: Sequence[object], decode: Callable[[Path], None]
) -> list[CachedScene]:
    """Return what `decode` writes into a folder, which is kept while all else stays the same."""
    unused = {kind: None for kind in HEIGHTS if kind not in view.heights}
    used = replace(scene, id="", eroded_label=None, mosaic=None, **unused)  # type: ignore[arg-type]
    key = [VERSION, used, view, *facts, file_stamps(used.files)]
    if may_change_unseen(used.files):
        key.append(uuid4().hex)
    folder = cache_folder("scenes") / digest_of(*key)[:24]
    with claimed(folder):
        if (cached := _load(scene.id, folder)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            with atomic(folder) as draft:
                draft.mkdir()
                decode(draft)
            cached = _load(scene.id, folder)
    assert cached is not None
    return cached


def _load(scene_id: str, folder: Path) -> list[CachedScene] | None:
    try:
        parts = json.loads((folder / "scene.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    cached = []
    for number, meta in enumerate(parts):
        meta["box"] = Box(*meta["box"])
        meta["statistics"] = [BandStatistics(**band) for band in meta["statistics"]]
        meta["notes"] = [Finding(**own, scenes=[scene_id]) for own in meta["notes"]]
        cached.append(CachedScene(scene_id, folder / str(number), **meta))
    return cached if all(part.is_whole() for part in cached) else None


def _decode(dataset: Dataset, scene: Scene, view: View, folder: Path) -> None:
    with open_scene(scene, view) as reader:
        boxes = [reader.resampler.covering(part) for part in reader.require_region()]
        _check_room(reader, boxes, folder)
        table = dataset.table
        labels = reader.labels(table, numbered=view.rim > 0)
        if view.rim:
            labels = with_boundaries(labels, table, view.rim, reader.grid.box)
        if view.sigmas:
            xy, indices = reader.points(table)
            labels = with_heat(labels, [xy[indices == i] for i in table.point_indices], view.sigmas)
        classes = table.learnt_count(view.rim > 0)
        write_parts(reader, boxes, labels, classes, table.point_indices, folder)


def write_parts(
    reader: SceneReader,
    boxes: Sequence[Box],
    labels: Labels,
    classes: int,
    points: Sequence[int],
    folder: Path,
) -> None:
    """`points` are the classes whose heat maps the `labels` have."""
    parts = [
        _decode_part(reader, labels, classes, points, box, folder / str(number))
        for number, box in enumerate(boxes)
    ]
    found = reader.notes + labels.verdict()
    notes = [{"code": own.code, "message": own.message, "file": own.file} for own in found]
    text = json.dumps([part | {"notes": notes} for part in parts], default=str)
    (folder / "scene.json").write_text(text, encoding="utf-8")


def _decode_part(
    reader: SceneReader,
    source: Labels,
    classes: int,
    points: Sequence[int],
    whole: Box,
    folder: Path,
) -> dict[str, object]:
    """Write one box of a scene. What is outside its region becomes nodata, so no tile shows it."""
    channels = {
        "image": len(reader.bands),
        "height": len(reader.view.heights),
        "label": 1 + len(points),
        "valid": 1,
    }
    types: dict[str, list[str | None]] = {name: [] for name in channels}
    statistics, cells, digest = [], [], hashlib.sha256()
    folder.mkdir()
    for chunk, box in enumerate(whole.blocks(CHUNK, whole.shape[1])):
        data, heights, valid = reader.read_parts(box)
        if not (inside := reader.inside(box)).all():
            valid, data = valid & inside, np.where(inside, data, data.dtype.type(0))
            heights = [np.where(inside, height, np.float32(0)) for height in heights]
        labels = source.read(box).copy()
        area_classes(labels)[~valid] = IGNORE
        statistics.append([BandStatistics.of(plane[valid]) for plane in (*data, *heights)])
        cells.append(cell_counts(sampled_classes(labels, points), classes, CELL).astype(np.uint16))
        arrays = {
            "image": data,
            "height": np.stack(heights) if heights else None,
            "label": np.moveaxis(np.atleast_3d(labels), -1, 0),
            "valid": None if valid.all() else valid,
        }
        for name, array in arrays.items():
            types[name].append(None if array is None else array.dtype.name)
            if array is not None:
                digest.update(content := array.tobytes())
                (folder / f"{name}{chunk}").write_bytes(content)
    np.save(folder / "cells.npy", counts := np.concatenate(cells))
    return {
        "box": Box(0, 0, *whole.shape),
        "statistics": [asdict(band) for band in combine(statistics)],
        "class_counts": counts.sum((0, 1), dtype=np.int64).tolist(),
        "digest": digest.hexdigest(),
        "types": types,
        "channels": channels,
    }


def check_labelled_size(scene: Scene, pixels: int) -> None:
    if pixels > limits.TRAINING_PIXELS:
        raise InputError(
            f"{scene.image[0]}: has {pixels:,} px, beyond the limit of {limits.TRAINING_PIXELS:,} "
            "for a labelled scene; give it an `area`, or cut it into parts"
        )


def _check_room(reader: SceneReader, boxes: Sequence[Box], folder: Path) -> None:
    scene, pixels = reader.scene, sum(box.area for box in boxes)
    bytes_each = len(reader.bands) + 4 * len(reader.view.heights) + 1
    check_labelled_size(scene, pixels)
    if pixels * bytes_each > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{scene.image[0]}: decoding it needs {pixels * bytes_each / 1e9:.1f} GB, but the "
            f"cache has {free / 1e9:.1f} GB free; set RSSEG_TF_CACHE to a larger disk"
        )
