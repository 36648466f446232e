"""Which checks apply to what."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rsseg_tf.audit import labels, values
from rsseg_tf.audit.label_checks.outlines import scattered_objects
from rsseg_tf.audit.sample import SceneSample, take_sample
from rsseg_tf.audit.scenes import overlapping_parts, split_of_scenes
from rsseg_tf.datasets.cache import check_labelled_size
from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import SceneReader, dataset_view, open_scene
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import collecting_findings, note, progress, report_findings
from rsseg_tf.support.findings.finding import Finding, about, keeping_findings
from rsseg_tf.support.parallel import ordered_map, usable_cores

ON_SAMPLES = (
    values.missing_values,
    values.flat_channels,
    values.odd_heights,
)


class AuditedScene(NamedTuple):
    """What is kept of a dataset's scene, to hold it against the others."""

    findings: list[Finding]
    place: Place | None = None  # unless it cannot be read
    summary: values.SampleSummary | None = None  # if its pixels were looked at


def audit_scene(reader: SceneReader) -> tuple[list[Finding], SceneSample]:
    """Return what the reader has guessed and the checks find."""
    sample = take_sample(reader)
    found = [finding for check in ON_SAMPLES for finding in check(sample)]
    return about(reader.scene.id, [*reader.notes, *found]), sample


def with_heights(view: View, scene: Scene) -> View:
    return replace(view, heights=tuple(heights_of([scene])))


def unreadable(scene: Scene, cause: object) -> Finding:
    return Finding("unreadable", f"{scene.id}: {cause}", [scene.id])


def audit_opened(reader: SceneReader, table: ClassTable, pixels: bool = True) -> AuditedScene:
    """Check a dataset's scene. Without `pixels`, only what shows without decoding."""
    scene = reader.scene
    check_labelled_size(scene, sum(part.area for part in reader.require_region()))
    found = about(scene.id, reader.labels(table).verdict()) if scene.label else []
    if not pixels:
        return AuditedScene(found, Place.seen_by(reader))
    own, sample = audit_scene(reader)
    return AuditedScene(own + found, Place.seen_by(reader), values.SampleSummary.of(sample))


def _audit_closed(table: ClassTable, view: View, pixels: bool, scene: Scene) -> AuditedScene:
    with collecting_findings() as told:
        try:
            with open_scene(scene, with_heights(view, scene)) as reader:
                audited = audit_opened(reader, table, pixels)
        except InputError as error:
            audited = AuditedScene([unreadable(scene, error)])
    return audited._replace(findings=about(scene.id, told) + audited.findings)


def across_scenes(dataset: Dataset, audited: Sequence[AuditedScene]) -> list[Finding]:
    """Hold the scenes against each other."""
    places = [own.place for own in audited if own.place]
    summaries = {own.place.scene.id: own.summary for own in audited if own.place and own.summary}
    split_of = split_of_scenes(dataset.splits)
    return [
        *labels.audit_labels(dataset, [dataset.scenes[scene_id] for scene_id in summaries]),
        *values.other_units(summaries),
        *overlapping_parts(places, split_of),
    ]


def _audit_all(dataset: Dataset, scenes: Sequence[Scene], pixels: bool) -> list[Finding]:
    work, audited = partial(_audit_closed, dataset.table, dataset_view(dataset), pixels), []
    with (
        progress("checking scenes", len(scenes)) as advance,
        closing(ordered_map(work, scenes, min(4, usable_cores()))) as results,
    ):
        for own in results:
            audited.append(own)
            advance()
    return [*(f for own in audited for f in own.findings), *across_scenes(dataset, audited)]


def audit_scenes(dataset: Dataset, scenes: Sequence[Scene]) -> list[Finding]:
    """Check some scenes. One that cannot be read is left to whatever reads it in earnest."""
    return [own for own in _audit_all(dataset, scenes, True) if own.code != "unreadable"]


def check_dataset(dataset: Dataset, pixels: bool = True, objects: bool | None = None) -> None:
    """Check every scene as `inspect` does, and raise `Stop` unless the dataset may be trained on.

    Without `pixels`, only what shows without decoding, such as a missing file. `objects` is what
    a recipe says of learning them.
    """
    learnt = {scene.id for scene in dataset.split("train", labelled=True)}
    learnt.update(dataset.splits.get("val", ()))
    with keeping_findings(dataset.silence):
        found = _audit_all(dataset, list(dataset.scenes.values()), pixels)
        if pixels and objects is not False:
            found += scattered_objects(dataset, every_class=bool(objects))
        absent = [f for f in found if f.code == "unreadable" and learnt.isdisjoint(f.scenes)]
        if absent:
            note(f"{len(absent)} scene(s) that training does not need cannot be read: {absent[0]}")
        report_findings(own for own in found if own.code != "unreadable" or own not in absent)
