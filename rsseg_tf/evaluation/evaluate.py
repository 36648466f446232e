"""`evaluate`: scoring maps against labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsseg_tf.audit.checks import audit_scenes
from rsseg_tf.datasets.dataset import Dataset, is_dataset, load_dataset
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.class_tables import (
    Classes,
    classes_file,
    load_classes,
    other_numbering,
    reference_table,
)
from rsseg_tf.evaluation.counts import SceneCounts, block_counts, count_scene
from rsseg_tf.evaluation.object_matches import Matching, count, object_scores
from rsseg_tf.evaluation.reference import has_polygons, polygon_label
from rsseg_tf.evaluation.scores import EROSION_RADIUS, summarise
from rsseg_tf.evaluation.spatial_blocks import ENOUGH_SCENES, block_side
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.reader import foreign_coding
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Label, Scene
from rsseg_tf.support.console import progress, report_findings, tracking
from rsseg_tf.support.findings.finding import Finding, about, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.vector.shapes.layers import holds_shapes

FORMAT = 1
LABELS = ("full", "eroded")  # each is scored by itself
DISC, SUPPLIED = f"a disc of radius {EROSION_RADIUS} px", "the supplied masks"


def evaluate(
    truth: StrPath | Dataset,
    maps: StrPath,
    *,
    split: str | None = None,
    split_set: str | None = None,
    classes: Classes = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    objects: StrPath | None = None,
    blocks: bool = False,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    silence: Sequence[str] = (),
) -> dict[str, Any]:
    """Score a folder of maps against a dataset's split (by default "test"), or one map against
    one label raster, or against polygons with the class in `field`.

    `classes` are a run, a map, a dataset file, "isprs", or a list of names, each as NAME or as
    VALUE=NAME. By default they are the map's own.

    Returns the scores as `--json` prints them. `report` names an HTML page to write.

    Classes with `objects: true` are also scored object by object. `objects` is the file from
    `predict`; without it, each connected region of a map counts as one object.

    With `blocks`, a split of fewer than ten scenes is also counted by blocks of ground, as
    `compare` does for its intervals.

    `truth` may also be a file of points, as from `check_points`, with the class in `field`. The
    result then has an `estimate` of the map's accuracy and areas, with 95 % intervals.
    """
    with keeping_findings(silence) as log:
        folder = as_source(maps)
        source = None if is_dataset(truth) else as_source(truth)  # type: ignore[arg-type]
        shapes, given = source if source and holds_shapes(source) else None, load_classes(classes)
        if shapes and not has_polygons(shapes, layer, encoding):
            if report or objects or split or split_set:
                raise InputError(f"{shapes}: points take no --report, --objects or --split")
            from rsseg_tf.evaluation.assessment.scoring import score_points

            scores = score_points(shapes, folder, given, field, layer, encoding)
            return {"format": FORMAT, **scores, "findings": log.as_data()}
        if (field or layer or encoding) and not shapes:
            raise InputError("--field, --layer and --encoding go with points or polygons")
        is_guess = False
        if source is None:
            dataset, split = load_dataset(truth, split_set), split or "test"
            log.silence(dataset.silence)
            scenes = dataset.split(split, labelled=True)
            table, view = dataset.table, dataset_view(dataset)
            pairs = list(zip(scenes, _map_files(scenes, folder), strict=True))
            inputs = dataset.files
            report_findings(audit_scenes(dataset, scenes))
            title = f"{dataset.name or dataset.path.absolute().parent.name}, {split} split"
        else:
            label: Label = source
            if shapes:
                label, table = polygon_label(shapes, folder, given, field, layer, encoding)
            else:
                table, is_guess = reference_table(source, folder, given)
            view, title, pairs = View(), folder.name, [(Scene(folder.stem, (), label), folder)]
            inputs = list(filter(None, [classes_file(classes)]))
        file = None if objects is None else as_source(objects)
        if report is not None:
            inputs += [own for scene, path in pairs for own in (*scene.files, path, file) if own]
            check_output(as_path(report), local_inputs(inputs), overwrite)
        counted, counts = [], {}
        if file or table.object_indices:  # their libraries load longer than a small map is scored
            from rsseg_tf.evaluation.objects import ObjectCounter, object_classes

            counted = object_classes(table, file)
        with tracking("opening maps", [path for _, path in pairs]) as paths:
            coding = foreign_coding(paths, table)
        side = _block_side(pairs) if blocks and len(pairs) < ENOUGH_SCENES else None
        with progress("scoring", len(pairs)) as advance:
            for scene, path in pairs:
                counter = ObjectCounter(table, counted, file) if counted else None
                counts[scene.id] = count_scene(
                    scene, path, table, coding, advance, side, counter, view
                )
        matchings = {scene_id: own.objects for scene_id, own in counts.items() if counted}
        report_findings(line for i, own in counts.items() for line in about(i, own.notes))
        result = _scores(counts, [scene for scene, _ in pairs], table)
        if is_guess and source:
            report_findings(other_numbering(np.array(result["full"]["confusion"]), table, source))
        if side and sum(len(own.full) for own in counts.values()) > len(counts):
            result["blocks"] = block_counts(counts.values())
        if matchings:
            _add_objects(result, matchings, file)
        if result["full"]["pixels"] == 0:
            raise InputError(f"{folder}: no labelled pixel lies in the mapped area")
        if seen := [scene.id for scene, path in pairs if record_of(path).get("self_trained")]:
            result["self_trained"] = seen
            remark = (
                f"the model has learnt from {listing(seen, 3)} without labels, so other imagery "
                "may score lower"
            )
            report_findings([Finding("self-trained", remark, seen)])
        result["findings"] = log.as_data()
        if report is not None:
            from rsseg_tf.evaluation.report import write_report

            write_report(as_path(report), title, result, pairs, view, table, coding, matchings)
        return result


def _map_files(scenes: Sequence[Scene], folder: InputPath) -> list[InputPath]:
    files = [folder / f"{scene.id}.tif" for scene in scenes]
    if missing := [file.name for file in files if not file.is_file()]:
        if len(scenes) == 1 and folder.is_file():
            return [folder]
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder of maps; `predict --out DIR` writes one")
        raise InputError(f"{folder}: has no {listing(missing)}; predict the same split first")
    return files


def _block_side(pairs: Sequence[tuple[Scene, InputPath]]) -> int:
    places = (Place.of(scene if scene.image else Scene("", (path,))) for scene, path in pairs)
    return block_side(sum(place.outline.area for place in places))


def _scores(
    counts: dict[str, SceneCounts], scenes: Sequence[Scene], table: ClassTable
) -> dict[str, Any]:
    def both(parts: Sequence[SceneCounts]) -> dict[str, Any]:
        totals = {kind: np.sum([getattr(p, kind).sum(0) for p in parts], 0) for kind in LABELS}
        return {kind: summarise(own, table.names, table.is_isprs) for kind, own in totals.items()}

    ways = {SUPPLIED if scene.eroded_label else DISC for scene in scenes}
    return {
        "format": FORMAT,
        **both(list(counts.values())),
        "eroded_by": " and ".join(sorted(ways)),
        "unpredicted_pixels": sum(part.unpredicted for part in counts.values()),
        "scenes": {scene_id: both([part]) for scene_id, part in counts.items()},
        "areas": _areas(list(counts.values()), table),
    }


def _areas(counts: Sequence[SceneCounts], table: ClassTable) -> dict[str, dict[str, float]] | None:
    """Return the square metres of each class among the scored pixels, if all sizes are known."""
    if any(part.pixel_area is None for part in counts):
        return None
    metres = np.sum([part.full.sum(0) * (part.pixel_area or 0) for part in counts], 0)
    return {
        name: {"true": float(metres[index].sum()), "predicted": float(metres[:, index].sum())}
        for index, name in enumerate(table.names)
    }


def _add_objects(
    result: dict[str, Any], matchings: dict[str, dict[str, Matching]], file: InputPath | None
) -> None:
    def scores(scenes: Sequence[dict[str, Matching]]) -> dict[str, Any]:
        return {name: object_scores(count(own[name]) for own in scenes) for name in scenes[0]}

    result["objects"] = scores(list(matchings.values()))
    result["objects_from"] = file.name if file else None
    for scene_id, own in matchings.items():
        result["scenes"][scene_id]["objects"] = scores([own])
