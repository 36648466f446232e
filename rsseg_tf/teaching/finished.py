"""The dataset of a taught run, which follows the finished areas of its samples."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from os.path import lexists
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.legends import polygon_style
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import remove, remove_sidecars, scratch_beside, write_text
from rsseg_tf.support.signals import deferred_signals
from rsseg_tf.teaching.finished_labels import FinishedLabels, divided, finished_labels
from rsseg_tf.teaching.finished_text import FOLDER, dataset_table, dataset_text, file_of
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.learning.samples import Samples
from rsseg_tf.teaching.result_files import fingerprint, replace_together
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.shapes.database import FileBusy
from rsseg_tf.vector.writing.geopackage import COMPANIONS
from rsseg_tf.vector.writing.layer_file import write_layer

DATASET = "dataset.yaml"
LABEL_FILES = tuple(map(file_of, ("objects", "train", "val")))


@dataclass(frozen=True)
class DatasetState:
    is_ready: bool = False  # whether the dataset file is there, and follows the samples
    counts: Mapping[str, int] = field(default_factory=dict)  # of the objects, by class
    problem: str | None = None
    unoutlined: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # in pixels

    @property
    def summary(self) -> str | None:
        if not self.is_ready:
            return self.problem
        counts = listing(f"{name} {count}" for name, count in self.counts.items())
        return f"{DATASET} has the objects of the finished areas ({counts}), and `train` takes it"


def update_dataset(
    run: TaughtRun, few_shot: FewShotSession, samples: Samples | None
) -> DatasetState:
    """Write, renew or remove the run's dataset. Files that are not as we wrote them stay."""
    try:
        return _updated(run, few_shot, samples)
    except FileBusy:
        return DatasetState(problem=f"{DATASET} is out of date, as its labels are being edited")


def _updated(run: TaughtRun, few_shot: FewShotSession, samples: Samples | None) -> DatasetState:
    if samples is None or samples.finished.is_empty:
        why = "no area is finished any more" if samples else "there are too few samples"
        return DatasetState(problem=(gone := _withdraw(run)) and why + gone)
    labels = finished_labels(samples, few_shot.reader.region.outline)
    counts = dict(Counter(sorted(labels.names)))
    if lack := _lack(labels, samples):
        why = f"the finished areas give no dataset{_withdraw(run) or ' yet'}: {lack}"
        return DatasetState(False, counts, why, samples.shapes[labels.unoutlined])
    problem = _renew(run, few_shot, samples, labels)
    return DatasetState(problem is None, counts, problem)


def _lack(labels: FinishedLabels, samples: Samples) -> str | None:
    if not samples.objects:
        return "no class is marked as single objects"
    if count := len(labels.unoutlined):
        ids = [samples.ids[own] for own in labels.unoutlined]
        return (
            f"{count} spot(s) there show an object that has no outline (sample {listing(ids)}). "
            "Outline those objects, or erase the spots"
        )
    if not len(labels.shapes):
        return f"no {' or '.join(samples.objects)} is outlined or accepted there"
    return None


def _is_ours(run: TaughtRun, name: str) -> bool:
    return run.is_ours(name) and not run.is_input(name)


def _theirs(run: TaughtRun, names: Sequence[str]) -> list[str]:
    return [name for name in names if lexists(run.path / name) and not _is_ours(run, name)]


def _withdraw(run: TaughtRun) -> str | None:
    """Remove the dataset. If there was one, return the end of a sentence on what became of it."""
    names = (DATASET, *LABEL_FILES)
    known = tuple(n for n in names if run.last.get("files", {}).get(n) and lexists(run.path / n))
    if not known:
        return None
    theirs = _theirs(run, known)
    if set(theirs) & set(LABEL_FILES):  # which would be of no use without the others
        return f", so {DATASET} is out of date. It stays, as you have edited its labels"
    with deferred_signals():
        _remove(run, [name for name in known if name not in theirs])
    if theirs:
        return f", so the {DATASET} that you have edited has no labels"
    return f", so {DATASET} is removed"


def _remove(run: TaughtRun, names: list[str]) -> None:
    for name in names:
        remove(run.path / name)
        remove_sidecars(run.path / name, COMPANIONS)
    with suppress(OSError):  # it has other files
        (run.path / FOLDER).rmdir()


def _renew(
    run: TaughtRun, few_shot: FewShotSession, samples: Samples, labels: FinishedLabels
) -> str | None:
    """Return why the dataset does not follow the samples, if it does not.

    The run records a digest of what the labels, and the dataset file, were last written from.
    """
    splits, table = divided(labels), dataset_table(samples.table, set(labels.names))
    text = dataset_text(run.path, few_shot, table, splits)
    shapes = shapely.to_wkb([labels.area, *labels.shapes], hex=True).tolist()
    wanted = {"labels": digest_of(shapes, labels.names.tolist(), text), "text": digest_of(text)}
    names = list(map(file_of, ("objects", *splits)))

    def is_current(part: str, files: Sequence[str]) -> bool:
        is_same = run.last.get("dataset", {}).get(part) == wanted[part]
        return is_same and all((run.path / name).exists() for name in files)

    if not is_current("labels", names):
        if theirs := _theirs(run, LABEL_FILES):
            return (
                f"{DATASET} does not follow the samples, as that would replace your own "
                f"{listing(theirs)}. Rename or delete that"
            )
        with _publishing(run, names, "labels", wanted["labels"]) as drafts:
            _draft_labels(drafts, few_shot.reader.native, labels, table, splits)
        _remove(run, [name for name in LABEL_FILES if name not in names])
    if not is_current("text", [DATASET]):
        if _theirs(run, [DATASET]):
            return (
                f"{DATASET} is your own, so it stays, but it may not fit the finished areas as "
                "they are now. Rename or delete it to get a new one"
            )
        with _publishing(run, [DATASET], "text", wanted["text"]) as drafts:
            write_text(drafts / DATASET, text)
    return None


def _draft_labels(
    drafts: Path,
    grid: Grid,
    labels: FinishedLabels,
    table: ClassTable,
    splits: Mapping[str, shapely.Geometry],
) -> None:
    shapes = np.array([shapely.multipolygons(shapely.get_parts(own)) for own in labels.shapes])
    style, columns = polygon_style(table, table.object_indices, "class"), {"class": labels.names}
    write_layer(drafts / file_of("objects"), grid, shapes, columns, style, "MultiPolygon")
    for name, ground in splits.items():
        write_layer(drafts / file_of(name), grid, shapely.get_parts(ground), {}, "", "Polygon")


@contextmanager
def _publishing(run: TaughtRun, names: Sequence[str], part: str, digest: str) -> Iterator[Path]:
    """Yield a folder to write the files in. After a kill, old and new ones are known as ours."""
    with scratch_beside(run.path / DATASET) as drafts:
        yield drafts
        new = {name: [fingerprint(drafts / name)] for name in names}
        old, digests = run.last.get("files", {}), run.last.get("dataset", {})
        either = {name: [*old.get(name, ()), *own] for name, own in new.items()}
        with deferred_signals():
            run.record_files(either, dataset=digests | {part: None})
            (run.path / FOLDER).mkdir(exist_ok=True)
            replace_together(drafts, run.path, names)
            run.record_files(new, dataset=digests | {part: digest})
