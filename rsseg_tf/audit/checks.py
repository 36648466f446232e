"""Which checks apply to what."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from rsseg_tf.audit import labels, values
from rsseg_tf.audit.sample import SceneSample, take_sample
from rsseg_tf.audit.scenes import shared_ground, split_of_scenes
from rsseg_tf.datasets.cache import check_labelled_size
from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.datasets.reader import SceneReader, dataset_view, open_scene
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import report_findings, tracking
from rsseg_tf.support.findings.finding import Finding, about
from rsseg_tf.support.remote.remote_file import InputPath

ON_SAMPLES = (
    values.missing_values,
    values.flat_channels,
    values.odd_heights,
    labels.shifted_labels,
)
ON_LABELS = (labels.partial_labels, labels.covered_labels)
SAMPLED_SCENES = 40  # by the commands that have other work to do


def audit_scene(
    reader: SceneReader, table: ClassTable | None = None
) -> tuple[list[Finding], SceneSample]:
    """Return what the reader has guessed and the checks find; with `table`, of the labels too."""
    sample = take_sample(reader, table)
    found = [finding for check in ON_SAMPLES for finding in check(sample)]
    found += [finding for check in ON_LABELS if sample.labels for finding in check(reader)]
    return about(reader.scene.id, [*reader.notes, *found]), sample


def audit_for_model(reader: SceneReader, learnt: Sequence[values.TrainingRange]) -> list[Finding]:
    found, sample = audit_scene(reader)
    known = [sample.known(channel) for channel in range(len(learnt))]
    return found + about(reader.scene.id, values.out_of_range(learnt, known, reader.scene.image[0]))


def audit_scenes(
    dataset: Dataset, scenes: Sequence[Scene], most: int | None = SAMPLED_SCENES
) -> list[Finding]:
    """Check `most` of the scenes, and hold them against each other.

    One that cannot be read is left to whatever reads it in earnest.
    """
    view, found, summaries = dataset_view(dataset), list[Finding](), {}
    sampled = scenes[:: -(-len(scenes) // (most or len(scenes) or 1)) or 1]
    with tracking("checking scenes", sampled) as each:
        for scene in each:
            own_view = replace(view, heights=tuple(heights_of([scene])))
            with suppress(InputError), open_scene(scene, own_view) as reader:
                own, sample = audit_scene(reader, dataset.table)
                found, summaries[scene.id] = found + own, values.SampleSummary.of(sample)
    split_of = split_of_scenes(dataset.splits)
    return [*found, *values.other_units(summaries), *values.duplicates(summaries, split_of)]


def check_headers(dataset: Dataset, scenes: Sequence[Scene]) -> None:
    """Refuse what shows without decoding, such as a missing file or a wrong band count."""
    view = dataset_view(dataset)
    with tracking("opening scenes", scenes) as each:
        for scene in each:
            with open_scene(scene, view) as reader:
                check_labelled_size(scene, sum(part.area for part in reader.require_region()))
                if isinstance(scene.label, InputPath):
                    open_raster(scene.label).close()
    found = list(shared_ground(dataset))
    if errors := [finding for finding in found if finding.level == "error"]:
        raise InputError(f"{dataset.path}: {errors[0]}")
    report_findings(found)
