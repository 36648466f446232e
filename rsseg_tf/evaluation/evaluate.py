"""`evaluate`: scoring maps against labels."""

import math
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
from rsseg_tf.raster.classes import ISPRS, ClassTable
from rsseg_tf.raster.maps.reader import foreign_coding
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Label, Scene
from rsseg_tf.support.console import note, progress, report_findings, tracking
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
    within: float | None = None,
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
    `predict`; without it, each connected region of a map counts as one object. The file may
    be another program's, whose class is in `field` of `layer`.

    Classes with `points: true` are scored on that file alone. Its points are matched one to one
    with true ones at most `within` metres away, or pixels if the pixel size is not known. The
    default follows from the true points and the pixel size, and is 6 m at 60 cm.

    With `blocks`, a split of fewer than ten scenes is also counted by blocks of ground, as
    `compare` does for its intervals.

    `truth` may also be a file of check points, as from `check_points`, with the class in `field`.
    The result then has an `estimate` of the map's accuracy and areas, with 95 % intervals.
    """
    with keeping_findings(silence) as log:
        folder = as_source(maps)
        source = None if is_dataset(truth) else as_source(truth)  # type: ignore[arg-type]
        shapes, given = source if source and holds_shapes(source) else None, load_classes(classes)
        if shapes and not has_polygons(shapes, layer, encoding):
            if report or objects or within or split or split_set:
                raise InputError(
                    f"{shapes}: check points take no --report, --objects, --within or --split. If "
                    "each marks an object, make a dataset file of them with `init --objects`"
                )
            from rsseg_tf.evaluation.assessment.scoring import score_points

            scores = score_points(shapes, folder, given, field, layer, encoding)
            return {"format": FORMAT, **scores, "findings": log.as_data()}
        if (field or layer or encoding) and not (shapes or objects):
            raise InputError(
                "--field, --layer and --encoding go with points, polygons or --objects"
            )
        is_guess, known_scenes = False, set[str]()
        if source is None:
            dataset, split = load_dataset(truth, split_set), split or "test"
            log.silence(dataset.silence)
            scenes = dataset.split(split, labelled=True)
            table, view = dataset.table, dataset_view(dataset)
            pairs = list(zip(scenes, _map_files(scenes, folder), strict=True))
            inputs, known_scenes = dataset.files, set(dataset.scenes)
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
        has_points = _scores_points(table, source is None, folder, file, within)
        if report is not None:
            inputs += [own for scene, path in pairs for own in (*scene.files, path, file) if own]
            check_output(as_path(report), local_inputs(inputs), overwrite)
        counted, stored, counts = table.object_indices, None, {}
        if file or counted:  # their libraries load longer than a small map is scored
            from rsseg_tf.evaluation.object_files import PredictedObjects
            from rsseg_tf.evaluation.objects import ObjectCounter
        if file:
            how = () if shapes else (field, layer, encoding)
            stored = PredictedObjects(file, table, [own for own, _ in pairs], known_scenes, *how)
            counted = stored.outlined_classes
        with tracking("opening maps", [path for _, path in pairs]) as paths:
            coding = foreign_coding(paths, table)
        side = _block_side(pairs) if (blocks or has_points) and len(pairs) < ENOUGH_SCENES else None
        with progress("scoring", len(pairs)) as advance:
            for scene, path in pairs:
                counter = ObjectCounter(table, counted, bool(file)) if counted else None
                counts[scene.id] = count_scene(
                    scene, path, table, coding, advance, side, counter, view, stored, within
                )
        matchings = {scene_id: own.objects for scene_id, own in counts.items() if counted}
        report_findings(line for i, own in counts.items() for line in about(i, own.notes))
        report_findings(stored.verdict() if stored else ())
        if not any(own.full.any() for own in counts.values()):
            raise InputError(f"{folder}: no labelled pixel lies in the mapped area")
        result = _scores(counts, [scene for scene, _ in pairs], table)
        if is_guess and source:
            report_findings(other_numbering(np.array(result["full"]["confusion"]), table, source))
        if blocks and sum(len(own.blocks) for own in counts.values()) > len(counts):
            result["blocks"] = block_counts(counts.values()) if "full" in result else {}
        if matchings:
            _add_objects(result, matchings)
        points = {}
        if has_points:
            from rsseg_tf.evaluation.point_scores import add_points

            points = add_points(result, counts, table, within)
        if file or matchings:
            result["objects_from"] = file.name if file else None
        if seen := [scene_id for scene_id, own in counts.items() if own.is_self_trained]:
            result["self_trained"] = seen
            remark = (
                f"the model has learnt from {listing(seen, 3)} without labels, so other imagery "
                "may score lower"
            )
            report_findings([Finding("self-trained", remark, seen)])
        result["findings"] = log.as_data()
        if report is not None:
            from rsseg_tf.evaluation.report import write_report

            write_report(
                as_path(report), title, result, pairs, view, table, coding, matchings, points
            )
        return result


def _scores_points(
    table: ClassTable,
    has_dataset: bool,
    maps: InputPath,
    file: InputPath | None,
    within: float | None,
) -> bool:
    """Return whether points are scored. If the table's cannot be, say what that takes."""
    names = [table.names[index] for index in table.point_indices]
    can_score = bool(names and has_dataset and file)
    if within is not None and not 0 < within < math.inf:
        raise InputError(f"--within must be a distance above 0; got {within:g}")
    if within and not names:
        raise InputError("--within goes with a class that has `points: true`, and there is none")
    if names and not can_score:
        remark = (
            f"maps do not show the points of {listing(names)}. To score those, write them with "
            "`predict --objects FILE`, and give `evaluate` the dataset file and `--objects FILE`"
        )
        if within or len(table.area_indices) == 1:
            raise InputError(f"{maps}: {remark}")
        note(Finding("unscored-points", remark, file=maps))
    return can_score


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
    if len(table.area_indices) == 1:  # all ground is of that class, so no pixel can be wrong
        return {"format": FORMAT, "scenes": {scene_id: {} for scene_id in counts}}
    names = [table.names[index] for index in table.area_indices]

    def both(parts: Sequence[SceneCounts]) -> dict[str, Any]:
        totals = {kind: np.sum([getattr(p, kind).sum(0) for p in parts], 0) for kind in LABELS}
        return {kind: summarise(own, names, names == ISPRS.names) for kind, own in totals.items()}

    ways = {SUPPLIED if scene.eroded_label else DISC for scene in scenes}
    return {
        "format": FORMAT,
        **both(list(counts.values())),
        "eroded_by": " and ".join(sorted(ways)),
        "unpredicted_pixels": sum(part.unpredicted for part in counts.values()),
        "scenes": {scene_id: both([part]) for scene_id, part in counts.items()},
        "areas": _areas(list(counts.values()), names),
    }


def _areas(counts: Sequence[SceneCounts], names: list[str]) -> dict[str, dict[str, float]] | None:
    """Return the square metres of each class among the scored pixels, if all sizes are known."""
    if any(part.pixel_area is None for part in counts):
        return None
    metres = np.sum([part.full.sum(0) * (part.pixel_area or 0) for part in counts], 0)
    return {
        name: {"true": float(metres[index].sum()), "predicted": float(metres[:, index].sum())}
        for index, name in enumerate(names)
    }


def _add_objects(result: dict[str, Any], matchings: dict[str, dict[str, Matching]]) -> None:
    def scores(scenes: Sequence[dict[str, Matching]]) -> dict[str, Any]:
        return {name: object_scores(count(own[name]) for own in scenes) for name in scenes[0]}

    result["objects"] = scores(list(matchings.values()))
    for scene_id, own in matchings.items():
        result["scenes"][scene_id]["objects"] = scores([own])
