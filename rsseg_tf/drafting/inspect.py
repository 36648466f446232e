"""`inspect`: reading every scene of a dataset, and reporting all that is wrong at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from rsseg_tf.audit import scenes, values
from rsseg_tf.audit.checks import audit_scenes
from rsseg_tf.datasets.cache import check_labelled_size
from rsseg_tf.datasets.dataset import Dataset, heights_of, load_dataset
from rsseg_tf.datasets.inspection import Inspection
from rsseg_tf.datasets.reader import SceneReader, dataset_view, open_scene
from rsseg_tf.datasets.statistics import BandStatistics, combine
from rsseg_tf.datasets.view import View
from rsseg_tf.drafting.contact_sheet import draw_sheet
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.console import tracking
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import Finding, FindingLog, about, grouped
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.vector.shapes.regions import Region


def inspect(
    dataset: StrPath | Dataset,
    *,
    sheet: StrPath | None = None,
    overwrite: bool = False,
    silence: Sequence[str] = (),
) -> Inspection:
    """Check every scene, and draw labels over images at `sheet` (by default, in the cache)."""
    data = load_dataset(dataset)
    (log := FindingLog(silence)).silence(data.silence)
    if sheet is None:
        target = cache_folder("sheets") / f"{digest_of(data.path.resolve())[:12]}.png"
    else:
        target = as_path(sheet)
        if target.suffix.lower() not in (".png", ".jpg", ".pdf"):
            raise InputError(f"{target}: the name must end in .png, .jpg or .pdf")
        check_output(target, local_inputs(data.files), overwrite)
    result, sound, view = Inspection(data), [], dataset_view(data)
    with tracking("inspecting", data.scenes.values()) as each:
        for scene in each:
            known = len(result.findings)
            _check_scene(scene, view, result)
            if not any(own.level == "error" for own in result.findings[known:]):
                sound.append(scene)
    counts, train = result.class_counts, data.splits.get("train", ())
    pixels = {s.id: sum(result.bands[b][s.id].count for b in data.bands) for s in sound}
    result.findings += [
        *values.empty_images(pixels),
        *audit_scenes(data, sound, None),
        *scenes.incomplete(data),
        *scenes.absent_classes(data.table.names, [counts[i] for i in train if i in counts]),
        *scenes.shared_ground(data),
        *scenes.pixel_sizes(data, result.pixel_sizes, counts),
    ]
    found = grouped(own for own in result.findings if own.code not in log.silenced)
    result.findings = sorted(found, key=lambda own: own.level != "error")
    result.problems = [str(own) for own in found if own.level == "error"]
    result.notes = [str(own) for own in found if own.level != "error"]
    if sound:
        draw_sheet(data, view, sound, target)
        result.sheet = target
    return result


def _check_scene(scene: Scene, view: View, result: Inspection) -> None:
    data = result.dataset

    @contextmanager
    def checking() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            result.findings.append(Finding("unreadable", f"{scene.id}: {error}", [scene.id]))

    def measure(names: tuple[str, ...], read: Callable[..., list[np.ndarray]]) -> None:
        blocks = ([BandStatistics.of(plane) for plane in read(box)] for box in boxes)
        for name, band in zip(names, combine(blocks), strict=True):
            result.bands.setdefault(name, {})[scene.id] = band

    reader = None
    with ExitStack() as files:
        with checking():
            own = SceneReader(files, scene)
            check_labelled_size(scene, sum(part.area for part in own.require_region()))
            reader, boxes = own, [box for part in own.region.parts for box in part.strips()]
            result.pixel_sizes[scene.id] = reader.pixel_size
            reader = SceneReader(files, scene, view)
            measure(data.bands, partial(_band_values, reader))
            result.findings += about(scene.id, reader.notes)
        if reader is None:
            missing = [file for file in scene.files[1:] if not file.exists()]
            result.findings += [
                Finding("unreadable", f"{scene.id}: {file}: no such file", [scene.id])
                for file in missing
            ]
            return
        for kind in heights_of([scene]):
            with checking(), open_scene(scene, View(heights=(kind,), units=view.units)) as height:
                measure((kind,), partial(_height_values, height))
                notes = (own for own in height.notes if own.file == getattr(scene, kind))
                result.findings += about(scene.id, notes)
        for eroded, label in enumerate((scene.label, scene.eroded_label)):
            with checking():
                if label is not None:
                    counts = _class_counts(reader, bool(eroded), boxes, result)
                    result.class_counts.setdefault(scene.id, counts)


def _band_values(reader: SceneReader, box: Box) -> list[np.ndarray]:
    planes, valid = reader.read(box)
    return list(planes[:, valid & reader.region.mask(box)])


def _height_values(reader: SceneReader, box: Box) -> list[np.ndarray]:
    return [reader.read_height(0, box)[reader.region.mask(box)]]


def _class_counts(
    reader: SceneReader, eroded: bool, boxes: list[Box], result: Inspection
) -> np.ndarray:
    """Count each class where the image has data. The rest of the scene's blocks is ignored."""
    table = result.dataset.table
    labels, counts = reader.labels(table, eroded), np.zeros(256, np.int64)
    for box in boxes:
        counts += np.bincount(labels.read(box)[reader.has_data(box)], minlength=256)
    result.findings += about(reader.scene.id, labels.verdict())
    whole = round(Region(reader.native, (), reader.scene.blocks).outline.area)
    return np.append(counts[: len(table)], max(0, whole - counts[:IGNORE].sum()))
