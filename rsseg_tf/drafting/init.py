"""`init`: a commented dataset file for some images and their labels."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.audit.label_checks.outlines import WAY_OUT
from rsseg_tf.audit.labels import absent_classes
from rsseg_tf.datasets.dataset import Dataset, stacked
from rsseg_tf.datasets.options import stated_areas, stated_bands, stated_metres
from rsseg_tf.datasets.patterns import distinct_names
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.view import View
from rsseg_tf.drafting.band_survey import BandSurvey, survey_bands
from rsseg_tf.drafting.class_counts import ClassCounts, count_classes
from rsseg_tf.drafting.draft_text import draft_text, signed_files
from rsseg_tf.drafting.label_layers import area_among, with_options
from rsseg_tf.drafting.mask_survey import survey_masks, without_background
from rsseg_tf.drafting.name_pairs import Pairs
from rsseg_tf.drafting.pairs import find_inputs, pair_labels, without_leftovers
from rsseg_tf.drafting.point_pairs import pair_with_points
from rsseg_tf.drafting.raster_survey import LabelSurvey, survey_rasters
from rsseg_tf.drafting.sample_survey import survey_samples
from rsseg_tf.drafting.shape_options import ShapeOptions
from rsseg_tf.drafting.shape_survey import survey_shapes
from rsseg_tf.drafting.splits import (
    SplitProposal,
    all_for_training,
    given_splits,
    note_splits,
    propose_splits,
)
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Area, Scene, label_files
from rsseg_tf.support.config import validate
from rsseg_tf.support.console import note, progress, report_findings, tracking
from rsseg_tf.support.findings.finding import Finding, FindingLog, about, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output, write_text
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.vector.shapes.layers import holds_shapes

UNLABELLED = 0.2  # the share of the imagery from which self-training is offered


def init(
    images: StrPath,
    labels: StrPath,
    out: StrPath = "dataset.yaml",
    *,
    field: str | None = None,
    overwrite: bool = False,
    area: StrPath | Sequence[float] | None = None,
    bands: str | Sequence[str] | None = None,
    line_width: float | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    objects: bool = False,
    missing_is_empty: bool = False,
    samples: bool = False,
    instances: bool | None = None,
    keep_border: bool = False,
    silence: Sequence[str] = (),
) -> Path:
    """Pair images with labels, find the classes, propose splits and write a dataset file.

    `area`, a vector file or (west, south, east, north), is the ground that was labelled. `bands`
    names the images' bands in their order. The rest is for labels that are shapes: the `field`
    that names their class, the `layer` to use, the `line_width` in metres of lines and points,
    and the `encoding` of a Shapefile that does not state it.

    `objects` marks every class but the background as one whose single objects matter. Points
    then become a class that is counted, unless they have a `line_width`. An image without a file
    of points is left out, or with `missing_is_empty` has no object.

    With `samples`, the labels are examples as for `teach`: all other ground is unknown, and there
    is no background. `instances` says whether label rasters number objects or classes; by default
    their patches show that. `keep_border` says that a flat black or white border is ground.
    `silence` lists codes of findings, which the dataset file records. After a stop, no file is
    written.
    """
    with keeping_findings(silence) as log:
        target, roots = as_path(out), (as_source(images).resolve(), as_source(labels).resolve())
        if target.suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"{target}: the name must end in .yaml")
        options = ShapeOptions(field, layer, stated_metres("--line-width", line_width), encoding)
        if area is None and not layer and (area := area_among(roots[1])):
            options = replace(options, keeps_names=True)
        if samples and objects:
            raise InputError(
                f"--samples does not go with --objects, as samples do not show where objects end. "
                f"{WAY_OUT}"
            )
        areas = tuple(replace(a, path=a.path and a.path.resolve()) for a in stated_areas(area))
        options = replace(options, missing_is_empty=missing_is_empty)
        pairs, options = _pairs(*roots, areas, options, objects and line_width is None)
        scenes = [
            replace(own, keep_border=keep_border)
            for own in _scenes(pairs, areas, stated_bands(bands))
        ]
        check_output(
            target, local_inputs(file for scene in scenes for file in scene.files), overwrite
        )
        band_survey = survey_bands(scenes)
        files = list(dict.fromkeys(path for scene in scenes for path in label_files(scene.label)))
        can_be_split = True
        has_shapes = holds_shapes(next((path for path in files if path.exists()), files[0]))
        if options.points and not has_shapes:
            survey = _survey_rasters_and_points(scenes, options, instances)
        elif samples and has_shapes:
            survey, can_be_split = survey_samples(files, options, scenes[0])
        elif has_shapes:
            survey = survey_shapes(scenes, options)
        elif masks := survey_masks(scenes, instances):
            survey = without_background(masks) if samples else masks
        else:
            survey = survey_rasters(scenes, samples)
        table = _class_table(survey, files[0])
        counted = _count_classes(with_options(scenes, survey, table), band_survey, table)
        totals = np.sum([tally.counts.sum(0) for tally in counted], 0)
        if objects:
            _mark_objects(survey, totals)
        scenes = [tally.place.scene for tally in counted]
        proposal = given_splits(scenes, *roots) or (
            propose_splits(counted) if can_be_split else all_for_training(scenes)
        )
        note_splits(proposal, [tally.place for tally in counted])
        draft = _as_dataset(target, band_survey, survey, proposal)
        check_dataset(draft)
        _foretell_absent_classes(draft, counted, log)
        codes = list(dict.fromkeys([silence] if isinstance(silence, str) else silence))
        write_text(target, draft_text(target, band_survey, survey, proposal, codes))
        if signed := signed_files(scenes):
            note(
                f"{target}: holds no password or signature, so add those of "
                f"{listing(signed, 2)} yourself"
            )
        note(f"{len(survey.classes)} classes; bands: {listing(band_survey.names, 16)}")
        if "val" in proposal.splits and (area is not None or samples):
            _offer_unlabelled(counted, target, images)
        return target


def _pairs(
    images: InputPath, labels: InputPath, areas: Sequence[Area], options: ShapeOptions, counts: bool
) -> tuple[Pairs, ShapeOptions]:
    """Return each image's label files, and the options with the files of points if it `counts`."""
    others = [own.path for own in areas if own.path and not own.layer]
    inputs = find_inputs(images, labels, others)
    if counts and (found := pair_with_points(inputs, options)):
        return without_leftovers(found[0], inputs, True), replace(options, points=found[1])
    if options.missing_is_empty:
        raise InputError(f"{labels}: --missing-is-empty is for points that --objects counts")
    return without_leftovers(pair_labels(inputs), inputs), options


def _survey_rasters_and_points(
    scenes: Sequence[Scene], options: ShapeOptions, instances: bool | None
) -> LabelSurvey:
    def having(points: bool) -> list[Scene]:
        files = (
            [p for p in label_files(s.label) if (p in options.points) == points] for s in scenes
        )
        return [replace(s, label=stacked(own)) for s, own in zip(scenes, files, strict=True) if own]

    areas = survey_masks(having(False), instances) or survey_rasters(having(False))
    points = survey_shapes(having(True), options)
    names = {"background", *(entry["name"] for entry, _ in areas.classes if entry.get("points"))}
    classes = areas.classes + [own for own in points.classes if own[0]["name"] not in names]
    return replace(areas, classes=classes, options=areas.options | points.options)


def _scenes(pairs: Pairs, areas: tuple[Area, ...], bands: tuple[str, ...] | None) -> list[Scene]:
    ids = distinct_names([image.name for image in pairs])
    scenes = [
        Scene(
            name,
            image.paths,
            stacked(files),
            dsm=image.dsm,
            ndsm=image.ndsm,
            areas=areas,
            bands=bands or image.bands,
        )
        for name, (image, files) in zip(ids, pairs.items(), strict=True)
    ]
    if not areas:
        return scenes
    with tracking("applying the area", scenes) as each:
        outside = [scene.id for scene in each if Place.of(scene).outline.is_empty]
    if len(outside) == len(scenes):
        area = areas[0].path or ",".join(f"{edge:.10g}" for edge in areas[0].box or ())
        raise InputError(f"{area}: overlaps none of the images; check it and its CRS")
    if outside:
        remark = f"{len(outside)} image(s) outside the area, left out: {listing(outside)}"
        note(Finding("unused-input", remark))
    return [scene for scene in scenes if scene.id not in outside]


def _class_table(survey: LabelSurvey, source: object) -> ClassTable:
    classes = {"classes": [entry for entry, _ in survey.classes], "ignore": survey.ignore}
    return validate(ClassTable, classes, source)


def _as_dataset(
    target: Path, bands: BandSurvey, survey: LabelSurvey, proposal: SplitProposal
) -> Dataset:
    """Return what the draft will say, to check it before it is written."""
    scenes = {scene.id: scene for scene in proposal.scenes}
    splits = {name: tuple(ids) for name, ids in proposal.splits.items()}
    return Dataset(target, tuple(bands.names), _class_table(survey, target), scenes, splits)


def _foretell_absent_classes(draft: Dataset, counted: list[ClassCounts], log: FindingLog) -> None:
    """The way out of that stop is to edit the splits, so the draft is written all the same."""
    learnt = {scene.image for scene in draft.split("train")}
    counts = [tally.counts.sum(0) for tally in counted if tally.place.scene.image in learnt]
    for finding in absent_classes(draft, counts):
        note(f"`train` will stop: {finding} [{finding.code}]" if log.stops([finding]) else finding)


def _offer_unlabelled(counted: list[ClassCounts], target: Path, images: StrPath) -> None:
    labelled = sum(int(tally.counts.sum()) for tally in counted)
    if (share := 1 - labelled / sum(tally.place.grid.box.area for tally in counted)) >= UNLABELLED:
        command = ["rsseg-tf", "train", str(target), "--out", "run", "--unlabelled", str(images)]
        note(
            f"{share:.0%} of the imagery has no labels. To learn from it too: {shlex.join(command)}"
        )


def _count_classes(scenes: list[Scene], bands: BandSurvey, table: ClassTable) -> list[ClassCounts]:
    view, counted, notes = View((tuple(bands.names),)), [], []
    with progress("counting labels", len(scenes)) as advance:
        for scene in scenes:
            counted.append(count_classes(scene, view, table, advance))
            notes += about(scene.id, counted[-1].notes)
    report_findings(notes)
    if not any(tally.counts.size for tally in counted):
        raise InputError(f"{scenes[0].image[0]}: no pixel of the images has both data and a label")
    return counted


def _mark_objects(survey: LabelSurvey, totals: np.ndarray) -> None:
    """Shapes say what their background is. In rasters it is taken to be the most common class."""
    entries = [entry for entry, _ in survey.classes]
    is_drawn = survey.options and not {"color", "value"} & set(entries[0])
    background = "background" if is_drawn else entries[int(totals.argmax())]["name"]
    marked = [e for e in entries if e["name"] != background and not e.get("points")]
    for entry in marked:
        entry["objects"] = True
    if marked:
        note(f"classes with objects: {listing(entry['name'] for entry in marked)}")
    counted = zip(entries, totals, strict=True)
    if points := [f"{entry['name']} ({n:,})" for entry, n in counted if entry.get("points")]:
        note(f"classes of points, which are counted: {listing(points)}")
