"""Doing a list of jobs: skipping what is done, writing each map, and reporting what failed."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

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
from rsseg_tf.raster.maps.writer import is_foreign, record_of
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.raster.reading.stamps import image_key, local_inputs
from rsseg_tf.saved.runs import samples_tag
from rsseg_tf.support import limits
from rsseg_tf.support.console import collecting_findings, note, progress, report_findings
from rsseg_tf.support.findings.finding import (
    Finding,
    FindingLog,
    Stop,
    about,
    keeping_findings,
    recorded_stops,
)
from rsseg_tf.support.outputs import StrPath, as_path, check_output, swept_once
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.support.remote.remote_file import may_change_unseen

if TYPE_CHECKING:
    from rsseg_tf.inference.jobs.object_file import ObjectFile

# It gives the precision too.
Begin = Callable[[Job, SceneReader], tuple[str, Generator[MapBlock, None, None]]]


class _Failures:
    """The scenes of a batch that were not mapped, and why."""

    def __init__(self) -> None:
        self.count, self._errors, self._stops = 0, list[str](), list[Finding]()

    def add(self, job: Job, error: InputError) -> None:
        self.count += 1
        if isinstance(error, Stop):
            self._stops += about(job.scene.id, error.findings)
        else:
            self._errors.append(str(error))

    def error(self, total: int, objects: StrPath | None) -> InputError:
        lacking = f", so {objects} is not written" if objects else ""
        heading = [f"{self.count} of {total} scenes were not mapped{lacking}:"] if total > 1 else []
        text = "\n".join(heading + self._errors)
        return Stop(self._stops, text) if self._stops else InputError(text)


class _Checked(NamedTuple):
    """A job whose scene has been looked at. Without a `region`, it lies outside the area."""

    region: list[Box]
    kept: list[Path]  # its files that are made already
    findings: list[Finding]
    place: Place | None = None
    pixels: int = 0  # at the model's pixel size


def run_jobs(
    predictor: Predictor, jobs: list[Job], batch: bool, options: PredictOptions, log: FindingLog
) -> list[Path]:
    """Do the jobs and return their maps. A scene that is bad or stopped holds up no other."""
    failures, outside = _Failures(), list[Job]()
    if options["objects"] is not None:
        # Here, as its libraries take as long to load as a small image takes to map.
        from rsseg_tf.inference.jobs.object_file import ObjectFile, check_objects

        inputs = [file for job in jobs for file in job.scene.files]
        check_objects(
            as_path(options["objects"]),
            predictor.metadata,
            predictor.engine.path,
            inputs,
            options,
        )
    todo: dict[Job, _Checked] = {}

    def checked(job: Job) -> _Checked | InputError | None:
        try:
            return _check(predictor, job, batch, len(jobs) > 1, options)
        except InputError as error:
            return error

    with (
        progress("checking images", len(jobs)) as advance,
        closing(ordered_map(checked, jobs, min(4, usable_cores()))) as results,
    ):
        for job, result in zip(jobs, results, strict=True):
            advance(1, job.scene.id)
            if isinstance(result, InputError):
                failures.add(job, result)
            elif result and (stops := log.stops(result.findings)):
                failures.add(job, Stop(stops))
            elif result and result.region:
                todo[job] = result
            elif result:
                outside.append(job)
    if len(outside) == len(jobs):
        raise InputError(f"{options['area']}: overlaps none of the images; check it and its CRS")
    unmapped = "outside the area, so not mapped"
    notes = [Finding("unused-input", unmapped, file=job.scene.image[0]) for job in outside]
    report_findings([*(finding for own in todo.values() for finding in own.findings), *notes])
    for line in distil_advice(predictor, sum(own.pixels for own in todo.values())):
        note(line)
    if skipped := len(jobs) - len(todo) - failures.count - len(outside):
        note(f"skipping {skipped} scene(s) already mapped by this model with these settings")
    with ExitStack() as stack:
        objects = None
        if options["objects"] is not None and todo:
            target = as_path(options["objects"])
            places = [own.place for own in todo.values() if own.place]
            objects = ObjectFile(stack, target, predictor.metadata, predictor.view, places, options)
        begin = _begin(stack, predictor, todo, options, objects)
        if batch:
            stack.enter_context(swept_once(path.parent for job in todo for path in job.outputs))
        total = sum(box.area for own in todo.values() for box in own.region)
        with progress("predicting", total) as bar:
            advance = forecasting(total, bar)
            for job, own in todo.items():
                try:
                    with keeping_findings() as of_scene:  # which its map records
                        of_scene.keep(own.findings)
                        _write(predictor, job, own.kept, begin, objects, advance)
                except InputError as error:
                    failures.add(job, error)
        if objects and not failures.count:
            objects.publish()
    if failures.count:
        raise failures.error(len(jobs), options["objects"])
    left_out = set(outside)
    return [job.map for job in jobs if job not in left_out]


def _check(
    predictor: Predictor, job: Job, batch: bool, has_others: bool, options: PredictOptions
) -> _Checked | None:
    """Return None if nothing is left to do. The findings are the caller's to report."""
    keeps = batch and not options["overwrite"]
    kept = [path for path in job.outputs if keeps and _made(predictor, job, path)]
    if kept == job.outputs and not (may_change_unseen(job.scene.inputs) or predictor.objects):
        return None
    _check_outputs(job, kept, batch, options["overwrite"])
    with ExitStack() as stack, collecting_findings() as found:
        reader = predictor.open(stack, job.scene)
        if has_others and options["area"] is not None and not reader.region.parts:
            return _Checked([], kept, [])
        found += remarks(predictor.metadata, reader, predictor.bands is None)
        region = reader.require_region()
        place = Place.seen_by(reader) if predictor.objects else None
        pixels = sum(reader.resampler.covering(box).area for box in region)
    return _Checked(region, kept, about(job.scene.id, found), place, pixels)


def _made(predictor: Predictor, job: Job, path: Path) -> bool:
    """A file that was made in spite of a stop counts only while that stop is silenced."""
    record = record_of(path) if path.is_file() else {}
    stored = upgraded_signature(record.get("signature"), predictor, job.scene)
    if is_made := stored is not None and stored == predictor.signature(job.scene):
        report_findings(recorded_stops(record.get("silenced", ())))
    return is_made


def _check_outputs(job: Job, kept: list[Path], batch: bool, overwrite: bool) -> None:
    for path in (path for path in job.outputs if path not in kept):
        if batch and is_foreign(path):
            raise InputError(
                f"{path}: is not from this program, so it is not replaced; move it, or "
                "write to another folder"
            )
        check_output(path, local_inputs(job.scene.files), overwrite)


def _begin(
    stack: ExitStack,
    predictor: Predictor,
    todo: dict[Job, _Checked],
    options: PredictOptions,
    objects: "ObjectFile | None",
) -> Begin:
    """Return what begins to map a job, here or on the cluster."""

    def calibrated(general: Predictor, job: Job, reader: SceneReader) -> Predictor:
        frame = reader.resampler.covering(Box.around(todo[job].region))
        return general.calibrated(reader, frame, job.scene.image[0], reader.inside)

    def for_job(general: Predictor, job: Job) -> Predictor:
        if not general.engine.needs_calibration:
            return general
        with suppress(InputError), ExitStack() as files:  # mapping it says what is wrong
            return calibrated(general, job, general.open(files, job.scene))
        return replace(general, engine=general.engine.in_float32())

    def here(job: Job, reader: SceneReader) -> tuple[str, Generator[MapBlock, None, None]]:
        own, region = calibrated(predictor, job, reader), todo[job].region
        part = objects.in_mosaics.get(job.scene.id) if objects else None
        blocks = (part.map if part else Predictor.map_scene)(
            own, reader, region, bool(job.probabilities)
        )
        return own.running().precision, blocks

    if options["scheduler"] and todo:
        from rsseg_tf.inference.jobs.cluster import ClusterPredictor

        tasks = [(job, box) for job, own in todo.items() for box in own.region]
        stops = {job: [f for f in own.findings if f.level == "stop"] for job, own in todo.items()}
        address, block = options["scheduler"], options["block"]
        return ClusterPredictor(stack, address, predictor, tasks, block, for_job, stops).begin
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
        if (seen := predictor.metadata.unlabelled) and image_key(job.scene.image) in seen:
            made_by["self_trained"] = "yes"
        made_by |= samples_tag(predictor.engine.path, predictor.metadata, job.map)
        files, sinks = {kind: path for kind, path in outputs.items() if path not in kept}, {}
        if may_change_unseen(job.scene.inputs):
            sinks = {kind: _comparing(stack, own) for kind, own in outputs.items() if own in kept}
        if objects:
            sinks["evidence"] = (evidence := objects.evidence_writer(stack, reader.native)).write
        counting = partial(advance, status=job.scene.id)
        write_map(predictor, reader, pieces, files, made_by, counting, sinks)
        if objects:
            objects.add(job.scene.id, evidence, reader.native, reader.grid)
