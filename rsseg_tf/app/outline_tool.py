"""Outlines for the page's gestures, and a thread that embeds the ground ahead of them."""

import threading
from contextlib import suppress
from typing import Any

import shapely

from rsseg_tf.app import requests
from rsseg_tf.app.brush import rings_of
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.task import Task, explained
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.prompts import Prompt
from rsseg_tf.outlining.windows import Window
from rsseg_tf.teaching.maps import Cancelled
from rsseg_tf.vector.shapes.annotations import POLL_SECONDS


class OutlineTool:
    """The network is loaded once it is wanted, so who only paints never waits for it."""

    def __init__(self, outliner: Outliner) -> None:
        self._outliner = outliner
        self.problem: str | None = None
        self._aim: requests.Aim | None = None
        self._wanted, self._settled = threading.Event(), threading.Event()
        self.task = Task(self._follow)

    @property
    def is_loaded(self) -> bool:
        return self._outliner.sam.is_loaded

    def want(self, aim: requests.Aim | None = None) -> None:
        self._aim = aim or self._aim
        self._wanted.set()

    def try_again(self) -> None:
        if self.problem:
            self._settled.clear()
            self.problem = None
            self.want()

    def _follow(self, task: Task) -> None:
        while True:
            task.tell(None)
            if self._wanted.wait(POLL_SECONDS):
                self._wanted.clear()
                if not self._settled.is_set():
                    self._load(task)
                self._embed(task)

    def _load(self, task: Task) -> None:
        task.tell("loading the network that outlines; the first time takes a while")
        try:
            self._outliner.sam.load()
        except Cancelled:
            raise
        except Exception as error:
            self.problem = explained(error)
        self._settled.set()

    def _embed(self, task: Task) -> None:
        """One window at a time, as the pointer may move. A failure shows at the gesture."""
        done = set[Window]()
        while self.is_loaded and (aim := self._aim):
            if not (missing := [own for own in self._missing(aim) if own not in done]):
                return
            task.tell("getting ready to outline", len(done) / (len(done) + len(missing)))
            done.add(missing[0])
            with suppress(InputError, RunError, OSError):
                self._outliner.embed(missing[0])

    def _missing(self, aim: requests.Aim) -> list[Window]:
        """Return the windows of the view to embed, from the pointer outwards."""
        pointer = shapely.Point(aim.x, aim.y)
        windows = self._outliner.missing(aim.bounds, aim.size)
        return sorted(windows, key=lambda own: pointer.distance(shapely.box(*own.core)))

    def outline(self, gesture: requests.Gesture) -> dict[str, Any]:
        self.want()
        while not self._settled.wait(POLL_SECONDS):
            self.task.go_on()
        if self.problem:
            raise Refused(self.problem)
        box = gesture.box.bounds if gesture.box else None
        found = self._outliner.outline(
            Prompt(box, gesture.positive, gesture.negative), gesture.size
        )
        return {"rings": rings_of(found.polygon) if found else None}
