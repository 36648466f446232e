"""Doing a list of jobs: skipping what is done, writing each map, and reporting what failed."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rsseg_tf.audit.ground import adjoining_tiles
from rsseg_tf.datasets.places import Place
from rsseg_tf.errors import InputError
from rsseg_tf.inference.familiarity import remarks
from rsseg_tf.inference.jobs.job import Job
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.inference.settings import PredictSettings
from rsseg_tf.inference.speed import distil_advice, forecasting
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.drafts import is_foreign, map_draft, probabilities_draft, signature_of
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.runs import samples_tag
from rsseg_tf.support.console import note, note_all, progress
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import as_path, check_output
from rsseg_tf.support.parallel import ordered_map
from rsseg_tf.support.remote.remote_file import may_change_unseen

if TYPE_CHECKING:
    from rsseg_tf.inference.jobs.object_file import ObjectFile

Pieces = Callable[[Job], Generator[Piece, None, None]]


def run_jobs(mapper: Mapper, jobs: list[Job], batch: bool, settings: PredictSettings) -> list[Path]:
    """Do the jobs and return their maps. One bad scene does not stop the others."""
    problems, notes, outside, work = [], [], [], 0
    if settings.objects is not None:
        # Here, as its libraries take as long to load as a small image takes to map.
        from rsseg_tf.inference.jobs.object_file import ObjectFile, check_objects

        inputs = [file for job in jobs for file in job.scene.files]
        check_objects(
            as_path(settings.objects), mapper.card, mapper.model, inputs, settings.overwrite
        )
    places: list[Place] = []
    todo: dict[Job, list[Box]] = {}
    for job in jobs:
        try:
            if batch and not (settings.overwrite or mapper.objects) and _is_done(mapper, job):
                continue
            for path in job.outputs:
                if batch and is_foreign(path):
                    raise InputError(
                        f"{path}: is not from this program, so it is not replaced; move it, or "
                        "write to another folder"
                    )
                check_output(
                    path,
                    local_inputs(job.scene.files),
                    settings.overwrite or (batch and _made(mapper, job, path)),
                )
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
        if todo and mapper.needs_calibration:
            first = mapper.open(stack, (job := next(iter(todo))).scene)
            mapper = mapper.calibrated(first, first.resampler.covering(Box.around(todo[job])))
        pieces: Pieces = lambda job: mapper.map_scene(  # noqa: E731
            job.scene, todo[job], job.probabilities is not None
        )
        precision = mapper.precision
        if settings.scheduler and todo:
            from rsseg_tf.inference.jobs.cluster import ClusterMapper

            tasks = [(job, box) for job, boxes in todo.items() for box in boxes]
            pieces = ClusterMapper(stack, settings.scheduler, mapper, tasks, settings.block).pieces
        elif todo and mapper.running().is_stand_in:  # a failure here is no fault of one scene
            precision = "float32"
        objects = None
        if settings.objects is not None:
            objects = ObjectFile(stack, as_path(settings.objects), mapper.card, settings)
        total = sum(box.area for boxes in todo.values() for box in boxes)
        with progress("predicting", total) as bar:
            advance = forecasting(total, bar)
            for job in todo:
                try:
                    _write(replace(mapper, precision=precision), job, pieces, objects, advance)
                except InputError as error:
                    problems.append(str(error))
        if objects and not problems:
            objects.publish()
    if problems:
        summary = (
            [f"{len(problems)} of {len(jobs)} scenes were not mapped:"] if len(jobs) > 1 else []
        )
        raise InputError("\n".join(summary + problems))
    return [job.map for job in jobs if job not in outside]


def _made(mapper: Mapper, job: Job, path: Path) -> bool:
    return path.is_file() and signature_of(path) == mapper.signature(job.scene)


def _is_done(mapper: Mapper, job: Job) -> bool:
    made = all(_made(mapper, job, path) for path in job.outputs)
    return made and not may_change_unseen(job.scene.inputs)


def _write(
    mapper: Mapper,
    job: Job,
    pieces: Pieces,
    objects: "ObjectFile | None",
    advance: Callable[..., None],
) -> None:
    card = mapper.card
    made_by = {"signature": mapper.signature(job.scene), "precision": mapper.precision}
    made_by |= samples_tag(mapper.model, card, job.map)
    with ExitStack() as stack:
        pixels = mapper.open(stack, job.scene)
        if mapper.margin is not None and not (mapper.crf or job.probabilities):
            # Only the margins are read twice, and a row of the file's blocks covers those.
            read = 600 * (pixels.image.pixel_bytes + 4 * len(card.heights))
            stack.enter_context(single_pass((read + 256 * 4) * pixels.native.width))
        drafts = [map_draft(stack, job.map, pixels.native, card.table, made_by)]
        if job.probabilities:
            for_refine = {
                "bands": pixels.image.bands,
                "stated_bands": job.scene.bands,
                "trust": mapper.view.naming.trust,
                "position": mapper.view.naming.position,
                "tuned": mapper.tuned,
                "crf_engine": card.predict.crf_engine,
            }
            drafts.append(
                probabilities_draft(
                    stack, job.probabilities, pixels.native, card.table, made_by | for_refine
                )
            )

        sinks = dict(zip(("labels", "probabilities"), drafts, strict=False))
        if objects:
            sinks["evidence"] = objects.evidence_draft(stack, pixels.native)

        def write(piece: Piece) -> int:
            sinks[piece.kind].write(piece.box, piece.values)
            return piece.box.area * (piece.kind == "labels")

        for area in ordered_map(write, stack.enter_context(closing(pieces(job))), 1):
            advance(area, job.scene.id)
        for draft in drafts:
            draft.finish()
        if objects:
            objects.add(
                job.scene.id, sinks["evidence"].read_back(stack), pixels.native, pixels.grid
            )
        for draft in reversed(drafts):
            draft.publish()
