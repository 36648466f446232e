"""`init`: a commented dataset file for some images and their labels."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.audit.checks import audit_scenes
from rsseg_tf.audit.labels import covered_classes
from rsseg_tf.datasets.dataset import load_dataset, stacked
from rsseg_tf.datasets.image_files import could_be_data
from rsseg_tf.datasets.options import stated_areas, stated_bands, stated_metres
from rsseg_tf.datasets.patterns import distinct_names
from rsseg_tf.datasets.places import Place, overlapping_pairs
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.drafting.band_survey import BandFindings, find_bands
from rsseg_tf.drafting.census import Census, take_census, with_orientation
from rsseg_tf.drafting.draft_text import draft_text, signed_files
from rsseg_tf.drafting.mask_survey import survey_masks
from rsseg_tf.drafting.pairs import pair_files
from rsseg_tf.drafting.raster_survey import Findings, survey_rasters
from rsseg_tf.drafting.sample_survey import survey_samples
from rsseg_tf.drafting.shape_survey import ShapeOptions, survey_shapes
from rsseg_tf.drafting.splits import Proposal, all_for_training, given_splits, propose_splits
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Scene, VectorLabel, label_files
from rsseg_tf.support.config import validate
from rsseg_tf.support.console import note, note_all, progress
from rsseg_tf.support.findings.finding import Finding, about, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output, write_text
from rsseg_tf.support.remote.remote_file import as_source
from rsseg_tf.vector.shapes.annotations import read_annotations
from rsseg_tf.vector.shapes.labels import Shapes
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names

SPREAD = 0.7  # shapes that span less of an image than this may be a partial labelling
MOSTLY = 0.9  # of the ground; with more background, the shapes of several classes may be samples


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

    `objects` marks every class but the background as one whose single objects matter.

    With `samples`, the shapes are examples as for `teach`: all other ground is unknown, and there
    is no background. `instances` says whether label rasters number objects or classes; by default
    their patches show that. `keep_border` says that a flat black or white border is ground.
    `silence` lists codes of findings.
    """
    with keeping_findings(silence):
        target, roots = as_path(out), (as_source(images).resolve(), as_source(labels).resolve())
        if target.suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"{target}: the name must end in .yaml")
        options = ShapeOptions(field, layer, stated_metres("--line-width", line_width), encoding)
        if area is None and not layer and (area := _area_among(roots[1])):
            options = replace(options, keeps_names=True)
        scenes = [
            replace(own, keep_border=keep_border)
            for own in _scenes(*roots, area, stated_bands(bands))
        ]
        check_output(
            target, local_inputs(file for scene in scenes for file in scene.files), overwrite
        )
        found_bands = find_bands(scenes)
        files = list(dict.fromkeys(path for scene in scenes for path in label_files(scene.label)))
        if samples and (objects or not holds_shapes(files[0])):
            raise InputError(
                f"{files[0]}: --samples takes points, lines or polygons, and no --objects"
            )
        can_be_split = True
        if samples:
            findings, can_be_split = survey_samples(files, options, scenes[0])
        elif holds_shapes(files[0]):
            findings = survey_shapes(files, options, scenes[0].areas)
        else:
            findings = survey_masks(scenes, instances) or survey_rasters(scenes)
        censuses = _censuses(_with_options(scenes, findings), found_bands, findings)
        if holds_shapes(files[0]) and findings.background and area is None:
            _note_partial_labels(censuses)
        if objects:
            _mark_objects(findings, censuses)
        scenes = [census.place.scene for census in censuses]
        proposal = given_splits(scenes, *roots) or (
            propose_splits(censuses) if can_be_split else all_for_training(scenes)
        )
        write_text(target, draft_text(target, found_bands, findings, proposal))
        if signed := signed_files(scenes):
            note(
                f"warning: {target}: holds no password or signature, so add those of "
                f"{listing(signed, 2)} yourself"
            )
        _note_splits(proposal, censuses)
        if not signed:
            _audit(target, censuses)
        note(f"{len(findings.classes)} classes; bands: {listing(found_bands.names, 16)}")
        return target


def _scenes(
    images: Path,
    labels: Path,
    area: StrPath | Sequence[float] | None,
    bands: tuple[str, ...] | None,
) -> list[Scene]:
    areas = tuple(replace(a, path=a.path and a.path.resolve()) for a in stated_areas(area))
    pairs = pair_files(images, labels, [own.path for own in areas if own.path and not own.layer])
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
    outside = [scene.id for scene in scenes if areas and Place.of(scene).outline.is_empty]
    if len(outside) == len(scenes):
        raise InputError(f"{area}: overlaps none of the images; check it and its CRS")
    if outside:
        note(
            Finding(
                "unused-input",
                f"{len(outside)} image(s) outside the area, left out: {listing(outside)}",
            )
        )
    return [scene for scene in scenes if scene.id not in outside]


def _with_options(scenes: list[Scene], findings: Findings) -> list[Scene]:
    """Give each vector label its options, and the lowest of a scene's the background."""
    if not findings.options:
        return scenes
    users: dict[Path, list[Path]] = {}
    for scene in scenes:
        for path in label_files(scene.label):
            users.setdefault(path, []).append(scene.image[0])
    used_by, result = {path: tuple(images) for path, images in users.items()}, []
    for scene in scenes:
        layers = [
            VectorLabel(path, image=scene.image[0].as_posix(), used_by=used_by[path], **own)
            for path in label_files(scene.label)
            for own in findings.options[path]
        ]
        layers = _smallest_on_top(replace(scene, label=stacked(layers)), layers)
        layers[0] = replace(layers[0], background=findings.background)
        result.append(replace(scene, label=stacked(layers)))
    return result


def _smallest_on_top(scene: Scene, layers: list[VectorLabel]) -> list[VectorLabel]:
    """Of layers that overlap, the one with the larger shapes is the ground under the other."""
    if len(layers) < 2 or any(layer.mask for layer in layers):
        return layers
    with ExitStack() as stack:
        if not covered_classes(reader := SceneReader(stack, scene)):
            return layers
        areas = [shapely.area(Shapes(own, reader.native).polygons) for own in layers]
    sizes = [np.median(own) if len(own) else 0 for own in areas]
    return [layers[index] for index in np.argsort(np.negative(sizes), kind="stable")]


def _area_among(labels: Path) -> Path | None:
    """Return the file that holds the ground that was labelled, if the labels have one."""
    if labels.is_dir():
        files = [p for p in sorted(labels.iterdir()) if could_be_data(p) and holds_shapes(p)]
        names = {p.stem: p for p in files}
    else:
        is_layered = labels.exists() and holds_shapes(labels) and not read_annotations(labels)
        names = dict.fromkeys(layer_names(labels) if is_layered else (), labels)
    found = [name for name in names if re.fullmatch(r"(?i)aoi|area|labell?ed([ _]area)?", name)]
    if len(found) != 1 or len(names) < 2:
        return None
    remark = f"'{found[0]}' is taken for the ground that was labelled; if it is a class, rename it"
    note(Finding("layout", f"{labels}: {remark}"))
    return names[found[0]]


def _audit(draft: Path, censuses: Sequence[Census]) -> None:
    dataset = load_dataset(draft)
    totals = np.sum([census.counts.sum(0) for census in censuses], 0)
    if empty := [name for name, n in zip(dataset.table.names, totals, strict=True) if not n]:
        remark = "they are covered by others, or lie off the images; remove them from `classes`"
        note(Finding("absent-class", f"these classes have no pixel: {listing(empty)}; {remark}"))
    note_all(audit_scenes(dataset, list(dataset.scenes.values())))


def _censuses(scenes: list[Scene], bands: BandFindings, findings: Findings) -> list[Census]:
    classes = {"classes": [entry for entry, _ in findings.classes], "ignore": findings.ignore}
    table = validate(ClassTable, classes, label_files(scenes[0].label)[0])
    view, censuses, notes = View((tuple(bands.names),)), [], []
    with progress("counting labels", len(scenes)) as advance:
        for scene in scenes:
            scene, remarks = with_orientation(scene, view, table)
            censuses.append(take_census(scene, view, table))
            notes += about(scene.id, remarks + censuses[-1].notes)
            advance()
    note_all(notes)
    if not any(census.counts.size for census in censuses):
        raise InputError(f"{scenes[0].image[0]}: no pixel of the images has both data and a label")
    return censuses


def _mark_objects(findings: Findings, censuses: Sequence[Census]) -> None:
    """Shapes say what their background is. In rasters it is taken to be the most common class."""
    entries = [entry for entry, _ in findings.classes]
    counts = np.sum([census.counts.sum(0) for census in censuses], 0)
    background = "background" if findings.options else entries[int(counts.argmax())]["name"]
    marked = [entry for entry in entries if entry["name"] != background]
    for entry in marked:
        entry["objects"] = True
    note(f"classes with objects: {listing(entry['name'] for entry in marked)}")


def _note_partial_labels(censuses: Sequence[Census]) -> None:
    """Among many tiles some are sparse by chance, so it is their mean that counts."""
    spreads = {census.place.scene.id: census.spread for census in censuses}
    sparse = [f"{name} ({share:.0%})" for name, share in spreads.items() if share < SPREAD]
    picture_by_picture = read_annotations(label_files(censuses[0].place.scene.label)[0])
    few, totals = len(censuses) < 7, np.sum([census.counts.sum(0) for census in censuses], 0)
    if len(totals) > 2 and (rest := totals[0] / totals.sum()) > MOSTLY and not picture_by_picture:
        remark = "If the shapes are only examples of their classes, pass --samples"
        note(
            Finding(
                "partial-labels",
                f"warning: {rest:.0%} of the ground will be learnt as background. {remark}",
            )
        )
    if sparse and (few or (not picture_by_picture and 2 * len(sparse) > len(censuses))):
        note(
            Finding(
                "partial-labels",
                f"warning: the labels cover only a part of {listing(sparse, 3)}, and the rest "
                "will be learnt as background. If you labelled only that part, outline it and "
                "pass --area",
            )
        )


def _note_splits(proposal: Proposal, censuses: Sequence[Census]) -> None:
    blocks = {scene.id: len(scene.blocks) or 1 for scene in proposal.scenes}
    unit = "blocks" if any(scene.blocks for scene in proposal.scenes) else "scenes"
    sizes = (f"{sum(map(blocks.__getitem__, ids))} {name}" for name, ids in proposal.splits.items())
    note(f"{len(censuses)} image(s), split by {unit}: {', '.join(sizes)}")
    homes = {scene_id: name for name, ids in proposal.splits.items() for scene_id in ids}
    if left := [scene.id for scene in proposal.scenes if scene.id not in homes]:
        note(
            Finding(
                "unused-scene",
                f"{len(left)} scene(s) are in no split, as the dataset file explains: "
                f"{listing(left)}",
            )
        )
    if missing := [name for name in ("val", "test") if name not in proposal.splits]:
        note(
            f"there is no {' or '.join(missing)} split; to check the model, add one under `splits`"
        )
    ids = [census.place.scene.id for census in censuses]
    pairs = overlapping_pairs([census.place for census in censuses])
    if any(len({homes.get(ids[index]) for index in pair} - {None}) > 1 for pair in pairs):
        note(
            Finding(
                "split-overlap",
                "warning: the given splits overlap on the ground; `inspect` lists where",
            )
        )
