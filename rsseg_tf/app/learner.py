"""The thread that keeps up with the strokes, and with the part of the image that is looked at."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.object_finder import ObjectFinder
from rsseg_tf.app.outline_tool import OutlineTool
from rsseg_tf.app.page_record import PageClass
from rsseg_tf.app.sample_file import SampleFile, SampleState
from rsseg_tf.app.task import Task, explained
from rsseg_tf.errors import InputError, RunError, listing
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding, Stop
from rsseg_tf.support.parallel import ordered_map
from rsseg_tf.teaching.features.scene_features import SceneFeatures, threads
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.finished import DATASET, DatasetState, update_dataset
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.learning.samples import Samples, samples_of
from rsseg_tf.teaching.maps import Cancelled
from rsseg_tf.teaching.objects.examples import with_dabs_as_spots
from rsseg_tf.teaching.preview import Preview
from rsseg_tf.teaching.session import FewShotFit, FewShotSession
from rsseg_tf.vector.shapes.annotations import POLL_SECONDS

IN_VIEW = 64  # windows that are mapped as the strokes come; a wider view shows only known ones
LOOKING = "looking at this view"


class LearnerState(NamedTuple):
    """What was made of one state of the samples and the classes."""

    reading: SampleState
    classes: tuple[PageClass, ...]
    last: FewShotFit | None = None
    preview: Preview | None = None
    problem: str | None = None
    stops: Sequence[Finding] = ()


class Learner:
    """`shown` counts up whenever the map of some view may have changed."""

    def __init__(
        self,
        few_shot: FewShotSession,
        run: TaughtRun,
        samples: SampleFile,
        classes: ClassList,
        tool: OutlineTool,
    ) -> None:
        self._few_shot, self._run, self._samples, self._classes = few_shot, run, samples, classes
        self.objects = ObjectFinder(few_shot, tool, classes, lambda: self.is_behind(samples.read()))
        self.dataset = DatasetState()
        self.answer, self.shown = LearnerState(SampleState(), ()), 0
        self.inputs: str | None = None  # the digest of all but the samples, once it is known
        self.changed: str | None = None  # says so, while one of them is not as it was
        self.features: SceneFeatures | None = None
        self.stops: Sequence[Finding] = ()  # of the image, which hold up all learning
        self._answered = threading.Event()
        self._ready = frozenset[Place]()
        self._view: Box | None = None
        self._wake, self._showing = threading.Event(), lru_cache(4)(self._windows_in)
        self.task = Task(self._follow)

    def close(self) -> None:
        """The last strokes need not be learnt, but the dataset has to follow them."""
        self.task.close()
        with suppress(InputError, RunError):
            if (
                self.features
                and not self.changed
                and self.is_behind(reading := self._samples.read())
            ):
                self._samples_of(LearnerState(reading, self._classes.entries))

    def wake(self) -> None:
        self._wake.set()

    def go_on(self) -> None:
        """Try again, as a stop has been answered."""
        self._answered.set()
        self.wake()

    def look_at(self, view: Box) -> None:
        """`view` is in the image's own pixels."""
        self._view = view
        self.wake()

    @property
    def doing(self) -> dict[str, Any] | None:
        """Work that the thread has not yet woken up to counts too."""
        view, task = self._view, self.task
        is_idle = task.doing is None and task.is_running and not self.stops
        if is_idle and view and self.features and self.places_in(view)[1]:
            return {"label": LOOKING, "share": None}
        return task.doing

    def is_behind(self, reading: SampleState) -> bool:
        answer = self.answer
        return answer.reading is not reading or answer.classes is not self._classes.entries

    def has_objects_of(self, reading: SampleState) -> bool:
        return not self.is_behind(reading) and self.objects.follows(self.answer.last)

    def _windows_in(self, view: Box) -> list[Place]:
        assert self.features is not None
        return self.features.windows.showing(self.features.reader.resampler.covering(view))

    def places_in(self, view: Box) -> tuple[list[Place], list[Place], bool]:
        """Return the windows that can be shown now, those to come, and whether those are all."""
        assert self.features is not None
        places = self._showing(view)
        if not (is_whole := len(places) <= IN_VIEW):
            known = self._ready | set(self.features.surveyed)
            places = [place for place in places if place in known][:IN_VIEW]
        ready = self._ready
        return [p for p in places if p in ready], [p for p in places if p not in ready], is_whole

    def with_data(self, x: float, y: float) -> tuple[float, float]:
        """Return a place in the image's own pixels, or if it is empty, one that has data."""
        assert self.features is not None
        windows = self.features.windows
        if windows.pixels(windows.owner(*windows.zoom * (x, y)))[1].any():
            return x, y
        candidates = max(self._few_shot.pool, key=lambda candidates: candidates.counted.sum())
        centres = (
            candidates.centres[candidates.counted]
            if candidates.counted.any()
            else candidates.centres[0]
        )
        return tuple(np.median(centres, 0) / windows.zoom)

    def _follow(self, task: Task) -> None:
        while True:
            try:
                self._keep_up(task)
            except Stop as stop:
                note(f"stop: {stop}, or answer on the page")
                self.stops = stop.findings
                task.tell(None)
                while not self._answered.wait(POLL_SECONDS):
                    task.go_on()

    def _keep_up(self, task: Task) -> None:
        task.tell("checking the image")
        self._answered.clear()
        self.answer = LearnerState(SampleState(), ())
        self._few_shot.check()
        self.stops = ()
        task.tell("loading the network")
        self._run.check_features()
        if self._few_shot.fallback:
            note(self._few_shot.fallback)
        self.inputs = self._few_shot.digest
        self.features, _ = self._few_shot.features, self._few_shot.pool
        while True:
            self._wake.clear()
            self._watch_inputs()
            if self._answered.is_set():
                self._answered.clear()
                self.answer = LearnerState(SampleState(), ()) if self.answer.stops else self.answer
            self._few_shot.check()
            if self.is_behind(reading := self._samples.read()):
                task.tell("learning")
                self._learn(reading)
            elif self.changed or not (
                self._prepare_some(task, self.features) or self._search(task)
            ):
                task.tell(None)
                self._wake.wait(POLL_SECONDS)

    def _watch_inputs(self) -> None:
        before = self.changed
        try:
            self._few_shot.provenance.check()
            self.changed = None
        except InputError as error:
            self.changed = str(error)
        if bool(before) != bool(self.changed):
            self.answer = LearnerState(SampleState(), ())

    def _prepare_some(self, task: Task, features: SceneFeatures) -> bool:
        ready, missing, _ = self.places_in(self._view) if self._view else ([], [], True)
        if missing:
            task.tell(LOOKING, len(ready) / (len(ready) + len(missing)))
            for _ in ordered_map(features.prepared, some := missing[: threads()], threads()):
                pass
            self._ready |= set(some)
            self.shown += 1
        return bool(missing)

    def _search(self, task: Task) -> bool:
        """A view that is too wide for its map is too wide to search."""
        view = self._view if self._view and self.places_in(self._view)[2] else None
        return self.objects.advance(task, self.answer.last, self.answer.preview, view)

    def _learn(self, reading: SampleState) -> None:
        answer = LearnerState(reading, self._classes.entries)
        try:
            answer = self._answer(answer)
        except Cancelled:
            raise
        except Stop as stop:
            answer = answer._replace(stops=stop.findings)
        except Exception as error:
            answer = answer._replace(problem=explained(error))
        self.answer = answer
        self.shown += 1

    def _samples_of(self, answer: LearnerState) -> Samples | None:
        """Return the samples, if there are enough, and have the run's dataset follow them."""
        known, annotations, samples = self._few_shot.known, answer.reading.annotations, None
        if answer.reading.problem:
            return None
        colours, reader = {own.name: own.color for own in answer.classes}, self._few_shot.reader
        names = {folded(name) for name, role in answer.reading.tally if name and role.is_sample}
        try:
            if annotations and len(names) >= (1 if known else 2):
                grain = reader.native.width / reader.grid.width
                samples = samples_of(annotations, known, list(colours), colours)
                samples = with_dabs_as_spots(samples, grain, annotations.path)
        finally:
            self._follow_dataset(samples)
        if samples or not known:
            return samples
        marked = tuple(filter(answer.reading.has_objects, known.names))
        return replace(Samples.none(known, colours, answer.reading.digest), objects=marked)

    def _follow_dataset(self, samples: Samples | None) -> None:
        before = self.dataset
        try:
            self.dataset = update_dataset(self._run, self._few_shot, samples)
        except (InputError, RunError, OSError) as error:
            self.dataset = DatasetState(problem=explained(error))
        if self.dataset.is_ready and not before.is_ready:
            note(
                f"{self._run.path / DATASET}: has the finished areas, and `rsseg-tf train` takes it"
            )

    def _answer(self, answer: LearnerState) -> LearnerState:
        few_shot, before = self._few_shot, self.answer
        is_same = before.last and before.last.samples.digest == answer.reading.digest
        if is_same and before.classes == answer.classes and not answer.reading.problem:
            return before._replace(reading=answer.reading, classes=answer.classes)
        if self.changed or (samples := self._samples_of(answer)) is None:
            return answer
        report_findings(samples.notes)
        if lost := few_shot.on_nodata(samples):
            samples = samples.without(lost, few_shot.known)
            problem = f"The strokes of {listing(lost)} lie on nodata, so they teach nothing."
            answer = answer._replace(problem=problem)
        last = few_shot.learn(samples, self._samples.path.name)
        self._ready |= set(last.fit.patch_samples.places)
        preview, earlier = before.preview, before.last
        if not (earlier and earlier.fit is last.fit and earlier.samples.table == samples.table):
            preview = Preview(few_shot.features, samples.table, last.fit.head)
        return answer._replace(last=last, preview=preview)
