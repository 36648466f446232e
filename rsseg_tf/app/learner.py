"""The thread that keeps up with the strokes, and with the part of the image that is looked at."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.page_record import PageClass
from rsseg_tf.app.sample_file import Reading, SampleFile
from rsseg_tf.app.task import Task, explained
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import note, note_all
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.parallel import ordered_map
from rsseg_tf.teaching.features.ground import Ground, threads
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.learning.samples import Samples, samples_of
from rsseg_tf.teaching.lesson import Lesson, Round
from rsseg_tf.teaching.maps import Abandoned
from rsseg_tf.teaching.preview import Preview
from rsseg_tf.vector.shapes.marks import POLL_SECONDS

IN_VIEW = 64  # windows that are mapped as the strokes come; a wider view shows only known ones
LOOKING = "looking at this view"


class Answer(NamedTuple):
    """What was made of one state of the samples and the classes."""

    reading: Reading
    classes: tuple[PageClass, ...]
    last: Round | None = None
    preview: Preview | None = None
    problem: str | None = None


class Learner:
    """`shown` counts up whenever the map of some view may have changed."""

    def __init__(
        self, lesson: Lesson, samples: SampleFile, classes: ClassList, check: Callable[[], None]
    ) -> None:
        """`check` may refuse the features that can be had."""
        self._lesson, self._samples, self._classes, self._check = lesson, samples, classes, check
        self.answer, self.shown = Answer(Reading(), ()), 0
        self.inputs: str | None = None  # the digest of all but the samples, once it is known
        self.changed: str | None = None  # says so, while one of them is not as it was
        self.ground: Ground | None = None
        self._ready = frozenset[Place]()
        self._view: Box | None = None
        self._wake, self._showing = threading.Event(), lru_cache(4)(self._windows_in)
        self.task = Task(self._follow)

    def wake(self) -> None:
        self._wake.set()

    def look_at(self, view: Box) -> None:
        """`view` is in the image's own pixels."""
        self._view = view
        self.wake()

    @property
    def doing(self) -> dict[str, Any] | None:
        """Work that the thread has not yet woken up to counts too."""
        view, task = self._view, self.task
        if task.doing is None and task.is_running and view and self.places_in(view)[1]:
            return {"label": LOOKING, "share": None}
        return task.doing

    def is_behind(self, reading: Reading) -> bool:
        answer = self.answer
        return answer.reading is not reading or answer.classes is not self._classes.entries

    def _windows_in(self, view: Box) -> list[Place]:
        assert self.ground is not None
        return self.ground.windows.showing(self.ground.reader.resampler.covering(view))

    def places_in(self, view: Box) -> tuple[list[Place], list[Place], bool]:
        """Return the windows that can be shown now, those to come, and whether those are all."""
        assert self.ground is not None
        places = self._showing(view)
        if not (is_whole := len(places) <= IN_VIEW):
            known = self._ready | set(self.ground.surveyed)
            places = [place for place in places if place in known][:IN_VIEW]
        ready = self._ready
        return [p for p in places if p in ready], [p for p in places if p not in ready], is_whole

    def with_data(self, x: float, y: float) -> tuple[float, float]:
        """Return a place in the image's own pixels, or if it is empty, one that has data."""
        assert self.ground is not None
        windows = self.ground.windows
        if windows.pixels(windows.owner(*windows.zoom * (x, y)))[1].any():
            return x, y
        sheet = max(self._lesson.pool, key=lambda sheet: sheet.counted.sum())
        centres = sheet.centres[sheet.counted] if sheet.counted.any() else sheet.centres[0]
        return tuple(np.median(centres, 0) / windows.zoom)

    def _follow(self, task: Task) -> None:
        task.tell("loading the network")
        self._check()
        if self._lesson.fallback:
            note(self._lesson.fallback)
        self.inputs = self._lesson.digest
        self.ground, _ = self._lesson.ground, self._lesson.pool
        while True:
            self._wake.clear()
            self._watch_inputs()
            if self.is_behind(reading := self._samples.read()):
                task.tell("learning")
                self._learn(reading)
            elif self.changed or not self._prepare_some(task, self.ground):
                task.tell(None)
                self._wake.wait(POLL_SECONDS)

    def _watch_inputs(self) -> None:
        before = self.changed
        try:
            self._lesson.provenance.check()
            self.changed = None
        except InputError as error:
            self.changed = str(error)
        if bool(before) != bool(self.changed):
            self.answer = Answer(Reading(), ())

    def _prepare_some(self, task: Task, ground: Ground) -> bool:
        ready, missing, _ = self.places_in(self._view) if self._view else ([], [], True)
        if missing:
            task.tell(LOOKING, len(ready) / (len(ready) + len(missing)))
            for _ in ordered_map(ground.prepared, some := missing[: threads()], threads()):
                pass
            self._ready |= set(some)
            self.shown += 1
        return bool(missing)

    def _learn(self, reading: Reading) -> None:
        answer = Answer(reading, self._classes.entries)
        try:
            answer = self._answer(answer)
        except Abandoned:
            raise
        except Exception as error:
            answer = answer._replace(problem=explained(error))
        self.answer = answer
        self.shown += 1

    def _answer(self, answer: Answer) -> Answer:
        lesson, marks, before = self._lesson, answer.reading.marks, self.answer
        colours = {own.name: own.color for own in answer.classes}
        if self.changed or answer.reading.problem:
            return answer
        names = {folded(name) for name in set(marks.names) if name} if marks else set()
        if marks and len(names) >= (1 if lesson.known else 2):
            is_same = before.last and before.last.samples.digest == marks.digest
            if is_same and before.classes == answer.classes:
                return before._replace(reading=answer.reading, classes=answer.classes)
            samples = samples_of(marks, lesson.known, list(colours), colours)
        elif lesson.known:
            samples = Samples.none(lesson.known, colours, answer.reading.digest)
        else:
            return answer
        note_all(line for line in samples.notes if isinstance(line, Finding))
        if lost := lesson.on_nodata(samples):
            samples = samples.without(lost, lesson.known)
            problem = f"The strokes of {listing(lost)} lie on nodata, so they teach nothing."
            answer = answer._replace(problem=problem)
        last = lesson.learn(samples, self._samples.path.name)
        self._ready |= set(last.fit.spots.places)
        preview = Preview(lesson.ground, samples.table, last.fit.head)
        return answer._replace(last=last, preview=preview)
