"""Doing a list of jobs: skipping what is done, writing each map, and reporting what failed."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rsseg_tf.audit.scenes import adjoining_tiles
from rsseg_tf.datasets.places import Place
from rsseg_tf.errors import InputError
from rsseg_tf.inference.familiarity import remarks
from rsseg_tf.inference.jobs.job import Job
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.inference.settings import PredictSettings
from rsseg_tf.inference.speed import distil_advice, forecasting
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.drafts import (
    RasterDraft,
    is_foreign,
    map_draft,
    probabilities_draft,
    signature_of,
)
from rsseg_tf.raster.reading.files import open_raster, reading, single_pass
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.runs import samples_tag
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, note_all, progress
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import as_path, check_output, swept_once
from rsseg_tf.support.parallel import ordered_map
from rsseg_tf.support.remote.remote_file import may_change_unseen

if TYPE_CHECKING:
    from rsseg_tf.inference.jobs.object_file import ObjectFile

Begin = Callable[[Job], tuple[str, Generator[Piece, None, None]]]  # gives the precision too
Sink = Callable[[Box, np.ndarray], None]


def run_jobs(mapper: Mapper, jobs: list[Job], batch: bool, settings: PredictSettings) -> list[Path]:
    """Do the jobs and return their maps. One bad scene does not stop the others."""
    problems, notes, outside, work = [], [], [], 0
    keeps = batch and not settings.overwrite  # the files that are made already
    if settings.objects is not None:
        # Here, as its libraries take as long to load as a small image takes to map.
        from rsseg_tf.inference.jobs.object_file import ObjectFile, check_objects

        inputs = [file for job in jobs for file in job.scene.files]
        check_objects(
            as_path(settings.objects), mapper.card, mapper.model, inputs, settings.overwrite
        )
    places: list[Place] = []
    todo: dict[Job, list[Box]] = {}
    kept: dict[Job, list[Path]] = {}
    with progress("checking images", len(jobs)) as advance:
        for job in jobs:
            advance(1, job.scene.id)
            try:
                kept[job] = [path for path in job.outputs if keeps and _made(mapper, job, path)]
                is_done = kept[job] == job.outputs and not may_change_unseen(job.scene.inputs)
                if is_done and not mapper.objects:
                    continue
                _check_outputs(job, kept[job], batch, settings.overwrite)
                with ExitStack() as stack:
                    reader = mapper.open(stack, job.scene)
                    if len(jobs) > 1 and settings.area is not None and not reader.region.parts:
                        outside.append(job)
                        continue
                    notes += remarks(mapper.card, reader, mapper.bands is None)
                    todo[job] = reader.require_region()
                    places += [Place.seen_by(reader)] * mapper.objects
                    work += sum(reader.resampler.covering(box).area for box in todo[job])
            except InputError as error:
                problems.append(str(error))
    if len(outside) == len(jobs):
        raise InputError(f"{settings.area}: overlaps none of the images; check it and its CRS")
    notes += distil_advice(mapper, work) + list(adjoining_tiles(places) if places else ())
    note_all(
        notes
        + [
            Finding("unused-input", f"{job.scene.image[0]}: outside the area, so not mapped")
            for job in outside
        ]
    )
    if skipped := len(jobs) - len(todo) - len(problems) - len(outside):
        note(f"skipping {skipped} scene(s) already mapped by this model with these settings")
    with ExitStack() as stack:
        begin = _begin(stack, mapper, todo, settings)
        if batch:
            stack.enter_context(swept_once(path.parent for job in todo for path in job.outputs))
        objects = None
        if settings.objects is not None:
            objects = ObjectFile(stack, as_path(settings.objects), mapper.card, settings)
        total = sum(box.area for boxes in todo.values() for box in boxes)
        with progress("predicting", total) as bar:
            advance = forecasting(total, bar)
            for job in todo:
                try:
                    _write(mapper, job, kept[job], begin, objects, advance)
                except InputError as error:
                    problems.append(str(error))
        if objects and not problems:
            objects.publish()
    if problems:
        summary = (
            [f"{len(problems)} of {len(jobs)} scenes were not mapped:"] if len(jobs) > 1 else []
        )
        raise InputError("\n".join(summary + problems))
    left_out = set(outside)
    return [job.map for job in jobs if job not in left_out]


def _made(mapper: Mapper, job: Job, path: Path) -> bool:
    return path.is_file() and signature_of(path) == mapper.signature(job.scene)


def _check_outputs(job: Job, kept: list[Path], batch: bool, overwrite: bool) -> None:
    for path in (path for path in job.outputs if path not in kept):
        if batch and is_foreign(path):
            raise InputError(
                f"{path}: is not from this program, so it is not replaced; move it, or "
                "write to another folder"
            )
        check_output(path, local_inputs(job.scene.files), overwrite)


def _begin(
    stack: ExitStack, mapper: Mapper, todo: dict[Job, list[Box]], settings: PredictSettings
) -> Begin:
    """Return what begins to map a job, here or on the cluster."""

    def for_job(general: Mapper, job: Job) -> Mapper:
        if not general.needs_calibration:
            return general
        with suppress(InputError), ExitStack() as files:  # mapping it says what is wrong
            reader = general.open(files, job.scene)
            frame = reader.resampler.covering(Box.around(todo[job]))
            return general.calibrated(reader, frame, job.scene.image[0], reader.inside)
        return replace(general, precision="float32")

    def here(job: Job) -> tuple[str, Generator[Piece, None, None]]:
        own = for_job(mapper, job)
        pieces = own.map_scene(job.scene, todo[job], job.probabilities is not None)
        return own.running().precision, pieces

    if settings.scheduler and todo:
        from rsseg_tf.inference.jobs.cluster import ClusterMapper

        tasks = [(job, box) for job, boxes in todo.items() for box in boxes]
        address = settings.scheduler
        return ClusterMapper(stack, address, mapper, tasks, settings.block, for_job).begin
    if todo:
        mapper.running()  # a failure here is no fault of one scene
    return here


def _comparing(stack: ExitStack, path: Path) -> Sink:
    """Return what refuses a result that differs from a file, which the user may have edited."""
    raster = stack.enter_context(open_raster(path, limits.CLASSES))

    def compare(box: Box, values: np.ndarray) -> None:
        with reading(path):
            stored = raster.read(window=box.window)
        if not np.allclose(stored, values, atol=1e-3, equal_nan=True):
            raise InputError(f"{path}: it or its image has changed; pass --overwrite to replace it")

    return compare


def _write(
    mapper: Mapper,
    job: Job,
    kept: list[Path],
    begin: Begin,
    objects: "ObjectFile | None",
    advance: Callable[..., None],
) -> None:
    """The `kept` files stay as they are, with whatever the user has done to them."""
    card, (precision, pieces) = mapper.card, begin(job)
    made_by = {"signature": mapper.signature(job.scene), "precision": precision}
    made_by |= samples_tag(mapper.model, card, job.map)
    with ExitStack() as stack:
        pixels = mapper.open(stack, job.scene)
        if mapper.margin is not None and not (mapper.crf or job.probabilities):
            # Only the margins are read twice, and a row of the file's blocks covers those.
            read = 600 * (pixels.image.pixel_bytes + 4 * len(card.heights))
            stack.enter_context(single_pass((read + 256 * 4) * pixels.native.width))
        drafts: dict[str, RasterDraft] = {}
        if job.map not in kept:
            drafts["labels"] = map_draft(stack, job.map, pixels.native, card.table, made_by)
        if job.probabilities and job.probabilities not in kept:
            for_refine = {
                "bands": pixels.image.bands,
                "stated_bands": job.scene.bands,
                "tuned": mapper.tuned,
                "crf_engine": card.predict.crf_engine,
            }
            drafts["probabilities"] = probabilities_draft(
                stack, job.probabilities, pixels.native, card.table, made_by | for_refine
            )

        sinks: dict[str, Sink] = {kind: draft.write for kind, draft in drafts.items()}
        if kept and may_change_unseen(job.scene.inputs):
            outputs = zip(("labels", "probabilities"), job.outputs, strict=False)
            sinks |= {kind: _comparing(stack, path) for kind, path in outputs if path in kept}
        if objects:
            sinks["evidence"] = (evidence := objects.evidence_draft(stack, pixels.native)).write

        def write(piece: Piece) -> int:
            if piece.kind in sinks:
                sinks[piece.kind](piece.box, piece.values)
            return piece.box.area * (piece.kind == "labels")

        for area in ordered_map(write, stack.enter_context(closing(pieces)), 1):
            advance(area, job.scene.id)
        for draft in drafts.values():
            draft.finish()
        if objects:
            objects.add(job.scene.id, evidence.read_back(stack), pixels.native, pixels.grid)
        for draft in reversed(drafts.values()):
            draft.publish()
