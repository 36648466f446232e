"""Checking a dataset's labels, in the same way for every command."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rsseg_tf.audit.label_checks.alignment import shifted_labels, short_raster
from rsseg_tf.audit.label_checks.background import Ground, ground_of, unlabelled_ground
from rsseg_tf.audit.label_checks.overlaps import covered_labels
from rsseg_tf.audit.label_checks.points import ground_of_points, misplaced_points
from rsseg_tf.audit.label_checks.sample import sample_labels
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import dataset_view, open_scene
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.parallel import ordered_map, usable_cores

POOLED = 100  # images whose pixels are held against each other
RARE = 0.05  # of a dataset's pixels; a doubt about less does little harm, and is a note


@dataclass(frozen=True)
class _Checked:
    findings: list[Finding]
    ground: Ground | None = None
    pixels: float = 0
    around_points: Ground | None = None


def _by_image(scenes: Iterable[Scene]) -> dict[Scene, list[str]]:
    """Join the scenes that are blocks of one labelled image, and return the ids of each."""
    parts: dict[object, list[Scene]] = {}
    for scene in (own for own in scenes if own.label is not None):
        parts.setdefault((scene.image, scene.label, scene.areas), []).append(scene)
    joined = {}
    for own in parts.values():
        blocks = [b for part in own for b in part.blocks] if all(p.blocks for p in own) else []
        joined[replace(own[0], blocks=tuple(blocks))] = [part.id for part in own]
    return joined


def _check(dataset: Dataset, scene: Scene, view: View, is_pooled: bool) -> _Checked:
    # One that cannot be read is left to whatever reads it in earnest.
    with suppress(InputError), open_scene(scene, view) as reader:
        sample = sample_labels(reader, dataset.table)
        found = [*shifted_labels(sample), *short_raster(reader)]
        found += covered_labels(sample, dataset.table)
        found += [doubt for _, shapes in sample.shapes for doubt in shapes.doubts]
        ground = ground_of(sample, dataset.table) if is_pooled else None
        if not dataset.table.point_indices:
            return _Checked(found, ground, sample.pixels)
        points = reader.usable_points(dataset.table)
        found += misplaced_points(reader, sample, points)
        images = len({own.image for own in dataset.scenes.values()})
        around = (
            ground_of_points(reader, sample, dataset.table, points, images) if is_pooled else None
        )
        return _Checked(found, ground, sample.pixels, around)
    return _Checked([])


def _stops(checked: Sequence[_Checked]) -> tuple[set[str], list[Finding]]:
    """Return the codes of the doubts that are not rare, and what only shows across images."""
    doubted = Counter[str]()
    for own in checked:
        doubted.update({f.code: own.pixels for f in own.findings if f.level == "stop"})
    least = RARE * sum(own.pixels for own in checked)
    across = [
        *unlabelled_ground([own.ground for own in checked if own.ground]),
        *unlabelled_ground([own.around_points for own in checked if own.around_points]),
    ]
    return {code for code, pixels in doubted.items() if pixels > least}, across


def _weighed(finding: Finding, common: set[str]) -> str:
    return finding.code if finding.level != "stop" or finding.code in common else "label-reading"


def audit_labels(dataset: Dataset, scenes: Sequence[Scene]) -> list[Finding]:
    """Check the labels of some scenes.

    What is doubtful in them is weighed against the whole dataset. So a command that works on a
    split never stops where one that sees all scenes would not.
    """
    images, ids = _by_image(dataset.scenes.values()), {scene.id for scene in scenes}
    lots = np.random.default_rng(0).permutation(len(images))
    pooled = set(compress(images, lots < POOLED))
    view = dataset_view(dataset)

    def check(wanted: list[Scene]) -> dict[Scene, _Checked]:
        cores = min(4, usable_cores())
        work = ordered_map(lambda own: _check(dataset, own, view, own in pooled), wanted, cores)
        with tracking("checking labels", wanted) as each, closing(work):
            return dict(zip(each, work, strict=True))

    own = check([image for image in images if ids.intersection(images[image])])
    common, across = _stops(list(own.values()))
    if (common or across) and len(own) < len(images):
        every = own | check([image for image in images if image not in own])
        common, across = _stops([every[image] for image in images])
    return across + [
        replace(finding, code=_weighed(finding, common), scenes=images[image])
        for image, result in own.items()
        for finding in result.findings
    ]


def _classes_in(dataset: Dataset, scene: Scene, view: View) -> set[int]:
    found = set[int]()
    with suppress(InputError), open_scene(scene, view) as reader:
        labels = reader.labels(dataset.table)
        found.update(np.unique(reader.usable_points(dataset.table).indices))
        for box in (box for part in reader.region.parts for box in part.strips()):
            found.update(np.flatnonzero(np.bincount(labels.read(box)[reader.has_data(box)])))
    return found


def absent_classes(dataset: Dataset, counts: Sequence[np.ndarray]) -> Iterator[Finding]:
    """`counts` has the pixels of each class, for each scene that is trained on.

    A class of points that has no count there is looked for in the training scenes.
    """
    names = dataset.table.names
    absent = set(np.flatnonzero(np.sum(counts, 0)[: len(names)] == 0)) if len(counts) else set()
    for scene_id in dataset.splits.get("train", ()):
        if absent & set(dataset.table.point_indices):
            with suppress(InputError), open_scene(dataset.scenes[scene_id]) as reader:
                absent -= set(np.unique(reader.usable_points(dataset.table).indices))
    if not absent:
        return
    ids = [i for name, own in dataset.splits.items() if name != "train" for i in own]
    scenes = [scene for i in ids if (scene := dataset.scenes[i]).label is not None]
    view = dataset_view(dataset)
    with tracking("looking for absent classes", scenes) as each:
        holders = {s.id: own for s in each if (own := absent & _classes_in(dataset, s, view))}
    held_out = set[int]().union(*holders.values())
    if held_out or len(absent) == len(names) - 1:
        where = f", but it is in {listing(holders, 3)}" if holders else ""
        yield Finding(
            "absent-class",
            f"absent from the training labels, so not learnt: "
            f"{listing(names[i] for i in sorted(held_out or absent))}{where}. Move a scene that "
            "has it to `train` under `splits`, or label some in the training scenes",
            list(holders),
            dataset.path,
        )
    elif absent:
        listed = listing(names[index] for index in sorted(absent))
        yield Finding("label-reading", f"no label has these, so they are not learnt: {listed}")
