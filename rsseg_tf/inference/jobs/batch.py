"""Doing a list of jobs: skipping what is done, writing each map, and reporting what failed."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rsseg_tf.audit.scenes import adjoining_tiles
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError
from rsseg_tf.inference.domain_shift import remarks
from rsseg_tf.inference.jobs.job import Job
from rsseg_tf.inference.map_writer import Sink, write_map
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.inference.predictor import MapBlock, Predictor
from rsseg_tf.inference.speed import distil_advice, forecasting
from rsseg_tf.inference.upgrade import upgraded_signature
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import (
    is_foreign,
    signature_of,
)
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.runs import samples_tag
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, progress, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import as_path, check_output, swept_once
from rsseg_tf.support.remote.remote_file import may_change_unseen

if TYPE_CHECKING:
    from rsseg_tf.inference.jobs.object_file import ObjectFile

# It gives the precision too.
Begin = Callable[[Job, SceneReader], tuple[str, Generator[MapBlock, None, None]]]


def run_jobs(
    predictor: Predictor, jobs: list[Job], batch: bool, options: PredictOptions
) -> list[Path]:
    """Do the jobs and return their maps. One bad scene does not stop the others."""
    problems, notes, outside, work = [], [], [], 0
    keeps = batch and not options["overwrite"]  # the files that are made already
    if options["objects"] is not None:
        # Here, as its libraries take as long to load as a small image takes to map.
        from rsseg_tf.inference.jobs.object_file import ObjectFile, check_objects

        inputs = [file for job in jobs for file in job.scene.files]
        check_objects(
            as_path(options["objects"]),
            predictor.metadata,
            predictor.engine.path,
            inputs,
            options["overwrite"],
        )
    places: list[Place] = []
    todo: dict[Job, list[Box]] = {}
    kept: dict[Job, list[Path]] = {}
    with progress("checking images", len(jobs)) as advance:
        for job in jobs:
            advance(1, job.scene.id)
            try:
                kept[job] = [path for path in job.outputs if keeps and _made(predictor, job, path)]
                is_done = kept[job] == job.outputs and not may_change_unseen(job.scene.inputs)
                if is_done and not predictor.objects:
                    continue
                _check_outputs(job, kept[job], batch, options["overwrite"])
                with ExitStack() as stack:
                    reader = predictor.open(stack, job.scene)
                    if len(jobs) > 1 and options["area"] is not None and not reader.region.parts:
                        outside.append(job)
                        continue
                    notes += remarks(predictor.metadata, reader, predictor.bands is None)
                    todo[job] = reader.require_region()
                    places += [Place.seen_by(reader)] if predictor.objects else []
                    work += sum(reader.resampler.covering(box).area for box in todo[job])
            except InputError as error:
                problems.append(str(error))
    if len(outside) == len(jobs):
        raise InputError(f"{options['area']}: overlaps none of the images; check it and its CRS")
    notes += adjoining_tiles(places) if places else ()
    unmapped = "outside the area, so not mapped"
    report_findings(
        notes + [Finding("unused-input", unmapped, file=j.scene.image[0]) for j in outside]
    )
    for line in distil_advice(predictor, work):
        note(line)
    if skipped := len(jobs) - len(todo) - len(problems) - len(outside):
        note(f"skipping {skipped} scene(s) already mapped by this model with these settings")
    with ExitStack() as stack:
        begin = _begin(stack, predictor, todo, options)
        if batch:
            stack.enter_context(swept_once(path.parent for job in todo for path in job.outputs))
        objects = None
        if options["objects"] is not None:
            objects = ObjectFile(stack, as_path(options["objects"]), predictor.metadata, options)
        total = sum(box.area for boxes in todo.values() for box in boxes)
        with progress("predicting", total) as bar:
            advance = forecasting(total, bar)
            for job in todo:
                try:
                    _write(predictor, job, kept[job], begin, objects, advance)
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


def _made(predictor: Predictor, job: Job, path: Path) -> bool:
    stored = (
        upgraded_signature(signature_of(path), predictor, job.scene) if path.is_file() else None
    )
    return stored is not None and stored == predictor.signature(job.scene)


def _check_outputs(job: Job, kept: list[Path], batch: bool, overwrite: bool) -> None:
    for path in (path for path in job.outputs if path not in kept):
        if batch and is_foreign(path):
            raise InputError(
                f"{path}: is not from this program, so it is not replaced; move it, or "
                "write to another folder"
            )
        check_output(path, local_inputs(job.scene.files), overwrite)


def _begin(
    stack: ExitStack, predictor: Predictor, todo: dict[Job, list[Box]], options: PredictOptions
) -> Begin:
    """Return what begins to map a job, here or on the cluster."""

    def calibrated(general: Predictor, job: Job, reader: SceneReader) -> Predictor:
        frame = reader.resampler.covering(Box.around(todo[job]))
        return general.calibrated(reader, frame, job.scene.image[0], reader.inside)

    def for_job(general: Predictor, job: Job) -> Predictor:
        if not general.engine.needs_calibration:
            return general
        with suppress(InputError), ExitStack() as files:  # mapping it says what is wrong
            return calibrated(general, job, general.open(files, job.scene))
        return replace(general, engine=general.engine.in_float32())

    def here(job: Job, reader: SceneReader) -> tuple[str, Generator[MapBlock, None, None]]:
        own = calibrated(predictor, job, reader)
        return own.running().precision, own.map_scene(reader, todo[job], bool(job.probabilities))

    if options["scheduler"] and todo:
        from rsseg_tf.inference.jobs.cluster import ClusterPredictor

        tasks = [(job, box) for job, boxes in todo.items() for box in boxes]
        address = options["scheduler"]
        return ClusterPredictor(stack, address, predictor, tasks, options["block"], for_job).begin
    if todo:
        predictor.running()  # a failure here is no fault of one scene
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
    predictor: Predictor,
    job: Job,
    kept: list[Path],
    begin: Begin,
    objects: "ObjectFile | None",
    advance: Callable[..., None],
) -> None:
    """The `kept` files stay as they are, with whatever the user has done to them."""
    outputs = dict(zip(("labels", "probabilities"), job.outputs, strict=False))
    with ExitStack() as stack:
        precision, pieces = begin(job, reader := predictor.open(stack, job.scene))
        made_by = {"signature": predictor.signature(job.scene), "precision": precision}
        made_by |= samples_tag(predictor.engine.path, predictor.metadata, job.map)
        files, sinks = {kind: path for kind, path in outputs.items() if path not in kept}, {}
        if may_change_unseen(job.scene.inputs):
            sinks = {kind: _comparing(stack, own) for kind, own in outputs.items() if own in kept}
        if objects:
            sinks["evidence"] = (evidence := objects.evidence_writer(stack, reader.native)).write
        counting = partial(advance, status=job.scene.id)
        write_map(predictor, reader, pieces, files, made_by, counting, sinks)
        if objects:
            objects.add(job.scene.id, evidence.read_back(stack), reader.native, reader.grid)
