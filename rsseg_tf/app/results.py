"""The results: the model, the map and its polygons, made in the background."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from rsseg_tf.app.learner import Answer
from rsseg_tf.app.task import Task
from rsseg_tf.errors import InputError
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.teaching.folder import MAP, TaughtRun
from rsseg_tf.teaching.lesson import Lesson
from rsseg_tf.teaching.maps import write_map
from rsseg_tf.vector.vectorize import vectorize

POLYGONS = "map.gpkg"
DOWNLOADS = {"map": MAP, "polygons": POLYGONS, "model": MODEL_FILE}
SUGGESTIONS = 10


class Results:
    """They are offered only once all three are of the same samples, which the run records."""

    def __init__(self, lesson: Lesson, run: TaughtRun) -> None:
        self._lesson, self.run, self._turn = lesson, run, threading.Lock()
        self.task: Task | None = None

    @property
    def recorded(self) -> dict[str, Any]:
        """Empty unless the results are there."""
        own = self.run.last.get("page")
        is_whole = all((self.run.path / name).is_file() for name in DOWNLOADS.values())
        return own if isinstance(own, dict) and is_whole else {}

    @property
    def is_running(self) -> bool:
        return self.task is not None and self.task.is_running

    def file(self, kind: str) -> Path:
        if not self.recorded or self.is_running:
            raise InputError("there is no finished map yet; choose Map everything")
        return self.run.path / DOWNLOADS[kind]

    def begin(self, wait: Callable[[Task], Answer], is_turned: bool) -> None:
        """`wait` returns once the last stroke is learnt."""
        with self._turn:
            if not self.is_running:
                self.task = Task(partial(self._make, wait, is_turned))

    def _make(self, wait: Callable[[Task], Answer], is_turned: bool, task: Task) -> None:
        answer, lesson, run = wait(task), self._lesson, self.run
        if (last := answer.last) is None:
            needed = "a correction" if lesson.known else "at least two classes"
            raise InputError(answer.problem or f"paint {needed} first")
        task.tell("mapping", 0)
        # First, as it takes longest: if it is cancelled, the earlier results stay whole.
        changed = write_map(
            lesson.ground,
            last.mapper,
            run.map,
            lesson.reader.require_region(),
            publishing=partial(run.record, page=None),
        )
        task.tell("saving the model")
        run.keep(last, lesson.suggestions(last, SUGGESTIONS), is_turned)
        run.record(mapped="whole", changed=changed)
        task.tell("tracing", 0)
        vectorize(run.map, run.path / POLYGONS, overwrite=True)
        run.record(page={"samples": answer.digest})

    def cancel(self) -> None:
        if self.task:
            self.task.stop()

    def close(self) -> None:
        if self.task:
            self.task.close()
