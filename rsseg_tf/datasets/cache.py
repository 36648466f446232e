"""Scenes decoded once into flat files, from which any tile is a quick read."""

import hashlib
import json
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.datasets.statistics import BandStatistics, cell_counts, combine
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.imagery import HeightReader, ImageReader
from rsseg_tf.raster.pixels import fill_holes
from rsseg_tf.raster.scene import Scene, label_path
from rsseg_tf.raster.source import file_stamps, open_raster
from rsseg_tf.support import limits
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.parallel import ordered_map, usable_cores

VERSION = 1
CELL = 32  # side of the squares in which classes are counted, for sampling
CHUNK = 256  # rows in one file


@dataclass(frozen=True)
class CachedScene:
    """A decoded scene. Its arrays are cut into files of CHUNK rows, each of its own type."""

    id: str
    folder: Path
    box: Box
    statistics: list[BandStatistics]
    class_counts: list[int]
    digest: str
    notes: list[str]
    # For each array and chunk: its type, or None where it is not stored, as all is valid.
    types: dict[str, list[str | None]]
    channels: dict[str, int]

    def cells(self) -> np.ndarray:
        """Return the count of each class in each CELL x CELL square."""
        return np.load(self.folder / "cells.npy")

    def read(
        self, box: Box, means: Sequence[float], bounds: Box | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (H, W, channels) float32 and labels; beyond `bounds`, `means` and ignored."""
        inside = box.clipped(bounds or self.box)
        pixels = np.empty((*box.shape, len(means)), np.float32)
        labels = np.full(box.shape, IGNORE, np.uint8)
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
            labels[part.within(box)] = arrays["label"][0]
        return pixels, labels

    def _map(self, name: str, chunk: int, stored: Box) -> np.ndarray:
        # Mapped for one read only, so that the pages do not add up in the process's memory.
        shape = (self.channels[name], *stored.shape)
        file = self.folder / f"{name}{chunk}"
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


def cache_scenes(
    dataset: Dataset, scenes: Sequence[Scene], bands: Sequence[str], heights: Sequence[str]
) -> list[CachedScene]:
    """Return the scenes decoded, doing that for those that are new or changed."""
    cached = []
    with progress("reading scenes", len(scenes)) as advance:
        work = ordered_map(
            lambda scene: _cache(dataset, scene, bands, heights), scenes, min(4, usable_cores())
        )
        for scene in work:
            cached.append(scene)
            for line in scene.notes:
                note(line)
            advance()
    return cached


def _cache(
    dataset: Dataset, scene: Scene, bands: Sequence[str], heights: Sequence[str]
) -> CachedScene:
    if missing := [kind for kind in heights if getattr(scene, kind) is None]:
        raise InputError(
            f"{dataset.path}: scene '{scene.id}' has no {missing[0]}; add one, or train without "
            "(--set inputs.heights=[])"
        )
    assert scene.label is not None
    files = [*scene.image, *(getattr(scene, kind) for kind in heights), label_path(scene.label)]
    key = [VERSION, scene.label, dataset.bands, list(bands), dataset.table, file_stamps(files)]
    folder = cache_folder("scenes") / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if (cached := _load(scene.id, folder)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            with atomic(folder) as draft:
                draft.mkdir()
                _decode(dataset, scene, bands, heights, draft)
            cached = _load(scene.id, folder)
    assert cached is not None
    return cached


def _load(scene_id: str, folder: Path) -> CachedScene | None:
    try:
        meta = json.loads((folder / "scene.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    meta["box"] = Box(*meta["box"])
    meta["statistics"] = [BandStatistics(**band) for band in meta["statistics"]]
    cached = CachedScene(scene_id, folder, **meta)
    return cached if cached.is_whole() else None


def _decode(
    dataset: Dataset, scene: Scene, bands: Sequence[str], heights: Sequence[str], folder: Path
) -> None:
    channels = {"image": len(bands), "height": len(heights), "label": 1, "valid": 1}
    types: dict[str, list[str | None]] = {name: [] for name in channels}
    statistics, cells, digest = [], [], hashlib.sha256()
    with ExitStack() as stack:
        image = ImageReader(stack, scene.image, [dataset.bands])
        grid = image.grid
        _check_room(scene, grid.box.area, len(bands) + 4 * len(heights) + 1, folder)
        readers = [HeightReader(stack, getattr(scene, kind), grid) for kind in heights]
        assert scene.label is not None
        source = open_labels(stack, scene.label, dataset.table, grid)
        for chunk, box in enumerate(grid.box.blocks(CHUNK, grid.width)):
            data, valid = image.read(box)
            data = data[[dataset.bands.index(band) for band in bands]]
            height = [reader.read(box) for reader in readers]
            labels = np.where(valid, source.read(box), np.uint8(IGNORE))
            statistics.append([BandStatistics.of(plane[valid]) for plane in (*data, *height)])
            cells.append(cell_counts(labels, len(dataset.table), CELL).astype(np.uint16))
            arrays = {
                "image": data,
                "height": np.stack(height) if height else None,
                "label": labels,
                "valid": None if valid.all() else valid,
            }
            for name, array in arrays.items():
                types[name].append(None if array is None else array.dtype.name)
                if array is not None:
                    digest.update(content := array.tobytes())
                    (folder / f"{name}{chunk}").write_bytes(content)
        notes = source.verdict()
    np.save(folder / "cells.npy", counts := np.concatenate(cells))
    meta = {
        "box": grid.box,
        "statistics": [asdict(band) for band in combine(statistics)],
        "class_counts": counts.sum((0, 1), dtype=np.int64).tolist(),
        "digest": digest.hexdigest(),
        "notes": notes,
        "types": types,
        "channels": channels,
    }
    (folder / "scene.json").write_text(json.dumps(meta), encoding="utf-8")


def check_headers(dataset: Dataset, scenes: Sequence[Scene]) -> None:
    """Refuse what shows without decoding: a missing file, a wrong band count, a vast raster."""
    for scene in scenes:
        with ExitStack() as stack:
            check_labelled_size(
                scene, ImageReader(stack, scene.image, [dataset.bands]).grid.box.area
            )
            if isinstance(scene.label, Path):
                open_raster(scene.label).close()


def check_labelled_size(scene: Scene, pixels: int) -> None:
    if pixels > limits.TRAINING_PIXELS:
        raise InputError(
            f"{scene.image[0]}: has {pixels:,} px, beyond the limit of {limits.TRAINING_PIXELS:,} "
            "for a labelled scene; cut it into parts"
        )


def _check_room(scene: Scene, pixels: int, bytes_each: int, folder: Path) -> None:
    check_labelled_size(scene, pixels)
    if pixels * bytes_each > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{scene.image[0]}: decoding it needs {pixels * bytes_each / 1e9:.1f} GB, but the "
            f"cache has {free / 1e9:.1f} GB free; set RSSEG_TF_CACHE to a larger disk"
        )
