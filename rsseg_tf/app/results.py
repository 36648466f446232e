"""The results: the model, the map and its polygons, made in the background."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from rsseg_tf.app.learner import LearnerState
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.task import Task
from rsseg_tf.errors import InputError
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.objects.session import ObjectFit
from rsseg_tf.teaching.result_files import MAP, OBJECTS, POLYGONS
from rsseg_tf.teaching.results import ResultWriter
from rsseg_tf.teaching.session import FewShotSession

ALWAYS = {"map": MAP, "polygons": POLYGONS, "model": MODEL_FILE}
DOWNLOADS = ALWAYS | {"objects": OBJECTS}
SUGGESTIONS = 10
Wait = Callable[[Task], tuple[LearnerState, ObjectFit | None]]


class Results:
    """They are offered once all are of the same samples, which the run records."""

    def __init__(self, few_shot: FewShotSession, run: TaughtRun) -> None:
        self._few_shot, self.run, self._turn = few_shot, run, threading.Lock()
        self.task: Task | None = None

    @property
    def are_there(self) -> bool:
        record = self.run.last
        is_recorded = record.get("samples") and record.get("mapped") == "whole"
        return bool(is_recorded) and all(map(self._has, ALWAYS.values()))

    @property
    def has_objects(self) -> bool:
        return self.are_there and self._has(OBJECTS)

    def _has(self, name: str) -> bool:
        return bool(self.run.last["files"].get(name)) and (self.run.path / name).is_file()

    @property
    def is_running(self) -> bool:
        return self.task is not None and self.task.is_running

    def outdated(self, inputs: str, samples: str, colours: dict[str, str]) -> str | None:
        """Say why the results are not those of the given digests and colours, if they are not."""
        record, own = self.run.last, self.run.colours
        if "inputs" not in record:
            return "These files do not say what they were made from."
        if record["inputs"] != inputs:
            return "These files were made from another image, or with other options."
        if record["samples"] != samples or any(colours.get(n, own[n]) != own[n] for n in own):
            return "These files lack your latest changes."
        with suppress(InputError, OSError):
            if not self.run.is_ours(MAP):
                return f"Another program has changed {MAP}, so the other files do not match it."
        return None

    def file(self, kind: str) -> Path:
        if not self.are_there:
            raise Refused("there is no finished map yet; choose Map everything")
        if not self._has(DOWNLOADS[kind]):
            raise Refused(f"the finished map has no {kind}")
        return self.run.path / DOWNLOADS[kind]

    def begin(self, wait: Wait, then: Callable[[], None]) -> None:
        """`wait` returns once the last stroke is learnt, and `then` follows new results."""
        with self._turn:
            if not self.is_running:
                self.task = Task(partial(self._make, wait, then))

    def _make(self, wait: Wait, then: Callable[[], None], task: Task) -> None:
        (answer, objects), few_shot = wait(task), self._few_shot
        if (last := answer.last) is None:
            raise InputError(answer.problem or "paint at least two classes first")
        task.tell("mapping", 0)
        suggestions = few_shot.suggestions(last, SUGGESTIONS)
        writer = ResultWriter(self.run, few_shot, last, suggestions, True, task.go_on, objects)
        ids = {own.id: own.name for own in answer.classes}
        writer.write(few_shot.reader.require_region(), "whole", class_ids=ids)
        then()

    def cancel(self) -> None:
        if self.task:
            self.task.stop()

    def close(self) -> None:
        if self.task:
            self.task.close()
