"""`inspect`: reading every scene of a dataset, and reporting all that is wrong at once."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from rsseg_tf.datasets.cache import check_labelled_size
from rsseg_tf.datasets.dataset import Dataset, heights_of, load_dataset
from rsseg_tf.datasets.inspection import Inspection
from rsseg_tf.datasets.previews import scene_views
from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.datasets.statistics import BandStatistics, combine
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.imagery import HeightReader, ImageReader
from rsseg_tf.raster.previews import BLANK
from rsseg_tf.raster.scene import HEIGHTS, Scene
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.console import progress
from rsseg_tf.support.outputs import StrPath, as_path, check_output

SHEET_SCENES = 48


def inspect(
    dataset: StrPath | Dataset, *, sheet: StrPath | None = None, overwrite: bool = False
) -> Inspection:
    """Check every scene, and draw labels over images at `sheet` (by default, in the cache)."""
    data = load_dataset(dataset)
    if sheet is None:
        key = hashlib.sha256(str(data.path.resolve()).encode()).hexdigest()[:12]
        target = cache_folder("sheets") / f"{key}.png"
    else:
        target = as_path(sheet)
        if target.suffix.lower() not in (".png", ".jpg", ".pdf"):
            raise InputError(f"{target}: the name must end in .png, .jpg or .pdf")
        check_output(
            target, [file for scene in data.scenes.values() for file in scene.files], overwrite
        )
    result, sound = Inspection(data), []
    with progress("inspecting", len(data.scenes)) as advance:
        for scene in data.scenes.values():
            known = len(result.problems)
            _check_scene(scene, result)
            if len(result.problems) == known:
                sound.append(scene)
            advance()
    _check_together(result)
    if sound:
        _draw_sheet(data, sound[:: -(-len(sound) // SHEET_SCENES)], target)
        result.sheet = target
    return result


def _check_scene(scene: Scene, result: Inspection) -> None:
    data = result.dataset

    @contextmanager
    def checking() -> Iterator[ExitStack]:
        try:
            with ExitStack() as stack:
                yield stack
        except InputError as error:
            if (line := f"{scene.id}: {error}") not in result.problems:
                result.problems.append(line)

    def measure(names: tuple[str, ...], read: Callable[..., list[np.ndarray]]) -> None:
        blocks = ([BandStatistics.of(values) for values in read(box)] for box in boxes)
        for name, band in zip(names, combine(blocks), strict=True):
            result.bands.setdefault(name, {})[scene.id] = band
            if band.count == 0:
                result.notes.append(f"{scene.id}: {name} is nodata everywhere")

    grid = None
    with checking() as stack:
        own = ImageReader(stack, scene.image).grid
        check_labelled_size(scene, own.box.area)
        grid, boxes = own, list(own.box.strips())
        image = ImageReader(stack, scene.image, [data.bands])
        measure(
            data.bands,
            lambda box: [plane[valid] for planes, valid in [image.read(box)] for plane in planes],
        )
    if grid is None:
        result.problems += [
            f"{scene.id}: {f}: no such file" for f in scene.files[1:] if not f.exists()
        ]
        return
    for kind in HEIGHTS:
        if path := getattr(scene, kind):
            with checking() as stack:
                height = HeightReader(stack, path, grid)
                measure((kind,), lambda box, height=height: [height.read(box)])
    for label in filter(None, (scene.label, scene.eroded_label)):
        with checking() as stack:
            labels = open_labels(stack, label, data.table, grid)
            counts = np.sum(
                [np.bincount(labels.read(box).ravel(), minlength=256) for box in boxes], 0
            )
            result.notes += labels.verdict()
            result.class_counts.setdefault(scene.id, counts[[*range(len(data.table)), IGNORE]])


def _check_together(result: Inspection) -> None:
    data = result.dataset
    if not data.splits.get("train"):
        result.problems.append("there is no `train` split")
    learnt = [data.scenes[i] for name in ("train", "val") for i in data.splits.get(name, ())]
    used = [data.scenes[i] for ids in data.splits.values() for i in ids]
    result.problems += [f"{scene.id}: has no label" for scene in learnt if scene.label is None]
    for kind in heights_of(learnt):
        result.problems += [
            f"{s.id}: has no {kind}, unlike other scenes" for s in used if not getattr(s, kind)
        ]
    if unused := set(data.scenes) - {scene.id for scene in used}:
        result.notes.append(f"in no split: {listing(sorted(unused))}")
    counts = [
        result.class_counts[i] for i in data.splits.get("train", ()) if i in result.class_counts
    ]
    if counts and (
        absent := [
            n for n, count in zip(data.table.names, np.sum(counts, 0), strict=False) if not count
        ]
    ):
        result.notes.append(f"absent from the training labels: {listing(absent)}")
    for name in data.bands:
        highs = {i: band.high for i, band in result.bands.get(name, {}).items() if band.high > 0}
        if highs and max(highs.values()) > 10 * min(highs.values()):
            low, high = min(highs, key=highs.__getitem__), max(highs, key=highs.__getitem__)
            result.notes.append(
                f"{name} reaches {highs[high]:g} in {high} but {highs[low]:g} in {low}: "
                "other units?"
            )


def _draw_sheet(dataset: Dataset, scenes: list[Scene], target: Path) -> None:
    from rsseg_tf.plots import panels, save_figure

    homes = {scene_id: name for name, ids in dataset.splits.items() for scene_id in ids}
    pictures = {}
    for scene in scenes:
        views = scene_views(
            scene, dataset.bands, dataset.table, None, 300 if len(scenes) > 4 else 600
        )
        image, truth = views["image"], views.get("truth", views["image"])
        labelled = (truth != BLANK).any(-1, keepdims=True)
        pictures[f"{scene.id} ({homes.get(scene.id, 'no split')})"] = np.where(
            labelled, image // 2 + truth // 2, image
        )
    save_figure(panels(pictures, dataset.table, columns=4 if len(scenes) <= 8 else 6), target)
