"""`inspect`: reading every scene of a dataset, and reporting all that is wrong at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from rsseg_tf.audit import labels, scenes, values
from rsseg_tf.audit.checks import (
    AuditedScene,
    across_scenes,
    audit_opened,
    unreadable,
    with_heights,
)
from rsseg_tf.audit.label_checks.outlines import scattered_objects
from rsseg_tf.audit.leakage import separated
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
from rsseg_tf.support.console import collecting_findings, tracking
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import FindingLog, about, grouped
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.vector.shapes.regions import Region


def inspect(
    dataset: StrPath | Dataset,
    *,
    sheet: StrPath | None = None,
    overwrite: bool = False,
    silence: Sequence[str] = (),
) -> Inspection:
    """Check every scene, and draw labels over images at `sheet` (by default, in the cache).

    Stops are not raised, but returned as `problems`, unless `silence` lists their codes.
    """
    log = FindingLog(silence)
    with collecting_findings() as told:
        result = _inspect(load_dataset(dataset), sheet, overwrite)
    log.silence(result.dataset.silence)
    found = result.findings + told
    stops = sorted(grouped(log.stops(found)), key=lambda own: own.code != "unreadable")
    others = grouped(log.passed(found))
    result.findings = stops + others
    result.problems, result.notes = list(map(str, stops)), list(map(str, others))
    return result


def _inspect(given: Dataset, sheet: StrPath | None, overwrite: bool) -> Inspection:
    if sheet is None:
        target = cache_folder("sheets") / f"{digest_of(given.path.resolve())[:12]}.png"
    else:
        target = as_path(sheet)
        if target.suffix.lower() not in (".png", ".jpg", ".pdf"):
            raise InputError(f"{target}: the name must end in .png, .jpg or .pdf")
        check_output(target, local_inputs(given.files), overwrite)
    data, leaks = separated(given)
    result, view = Inspection(data), dataset_view(data)
    with tracking("inspecting", data.scenes.values()) as each:
        audited = [own for scene in each if (own := _check_scene(scene, view, result))]
    sound = [own.place.scene for own in audited if own.place]
    counts, train = result.class_counts, data.splits.get("train", ())
    pixels = {s.id: sum(result.bands[b][s.id].count for b in data.bands) for s in sound}
    result.findings += [
        *values.empty_images(pixels),
        *across_scenes(data, audited),
        *leaks,
        *scattered_objects(data),
        *scenes.incomplete(given),
        *labels.absent_classes(data, [counts[i] for i in train if i in counts]),
        *scenes.pixel_sizes(data, result.pixel_sizes, counts),
    ]
    if sound:
        draw_sheet(data, view, sound, target)
        result.sheet = target
    return result


def _check_scene(scene: Scene, view: View, result: Inspection) -> AuditedScene | None:
    """Add all that is found to `result`. A scene that can be read whole is audited too."""
    data, known = result.dataset, len(result.findings)

    @contextmanager
    def checking() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            result.findings.append(unreadable(scene, error))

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
            result.findings += [unreadable(scene, f"{file}: no such file") for file in missing]
            return None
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
                if label is not None and not eroded and data.table.point_indices:
                    found = reader.usable_points(data.table).indices
                    result.point_counts[scene.id] = np.bincount(found, minlength=len(data.table))
        if all(own.code != "unreadable" for own in result.findings[known:]):
            with checking():
                if heights_of([scene]):
                    reader = SceneReader(files, scene, with_heights(view, scene))
                result.findings += (audited := audit_opened(reader, data.table)).findings
                return audited
    return None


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
