"""The thread that keeps up with the strokes, and with the part of the image that is looked at."""

import hashlib
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import shapely

from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.sample_file import Reading, SampleFile
from rsseg_tf.app.task import Task, explained
from rsseg_tf.errors import InputError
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
    """What was made of one state of the samples and the colours."""

    reading: Reading | None = None
    colours: dict[str, str] | None = None
    last: Round | None = None
    preview: Preview | None = None
    digest: str | None = None  # of all that decides the map
    problem: str | None = None


def _digest(samples: Samples) -> str:
    parts = [samples.table.model_dump_json().encode(), samples.classes.tobytes()]
    points = shapely.get_coordinates(samples.shapes).round(3).tobytes()
    return hashlib.sha256(b"".join([*parts, points])).hexdigest()[:32]


class Learner:
    """`shown` counts up whenever the map of some view may have changed."""

    def __init__(
        self, lesson: Lesson, samples: SampleFile, classes: ClassList, check: Callable[[], None]
    ) -> None:
        """`check` may refuse the features that can be had."""
        self._lesson, self._samples, self._classes, self._check = lesson, samples, classes, check
        self.answer, self.shown = Answer(), 0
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
        return answer.reading is not reading or answer.colours is not self._classes.colours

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

    def _follow(self, task: Task) -> None:
        task.tell("loading the network")
        self._check()
        if self._lesson.fallback:
            note(self._lesson.fallback)
        self.ground, _ = self._lesson.ground, self._lesson.pool
        while True:
            self._wake.clear()
            if self.is_behind(reading := self._samples.read()):
                task.tell("learning")
                self._learn(reading)
            elif not self._prepare_some(task, self.ground):
                task.tell(None)
                self._wake.wait(POLL_SECONDS)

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
        answer = Answer(reading, self._classes.colours)
        try:
            answer = self._answer(answer)
        except Abandoned:
            raise
        except Exception as error:
            answer = answer._replace(problem=explained(error))
        self.answer = answer
        self.shown += 1

    def _answer(self, answer: Answer) -> Answer:
        lesson, (reading, colours, *_) = self._lesson, answer
        assert reading is not None and colours is not None
        if reading.problem:
            raise InputError(reading.problem)
        names = {folded(name) for name in reading.marks.names if name} if reading.marks else set()
        if reading.marks is None or len(names) < (1 if lesson.known else 2):
            preview = Preview(lesson.ground, lesson.known, None) if lesson.known else None
            return answer._replace(preview=preview)
        samples = samples_of(reading.marks, lesson.known, list(colours), colours)
        if (digest := _digest(samples)) == self.answer.digest:
            return self.answer._replace(reading=reading, colours=colours)
        note_all(line for line in samples.notes if isinstance(line, Finding))
        last = lesson.learn(samples, self._samples.path.name)
        preview = Preview(lesson.ground, samples.table, last.fit.head)
        self._ready |= set(last.fit.spots.places)
        return answer._replace(last=last, preview=preview, digest=digest)
