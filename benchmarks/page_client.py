"""Asking the server of `label` as its page does."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

import requests

from benchmarks.timers import program

State = dict[str, Any]


class PageClient:
    def __init__(self, address: str) -> None:
        self.address, parts = address, urlsplit(address)
        self.root, self.token = f"http://{parts.netloc}", parts.query.removeprefix("token=")
        self.session = requests.Session()
        self.session.trust_env = False  # no proxy

    def get(self, route: str, **query: Any) -> requests.Response:
        return self.session.get(f"{self.root}/{self.token}/{route}", params=query, timeout=300)

    def post(self, route: str, **content: Any) -> requests.Response:
        return self.session.post(f"{self.root}/{self.token}/{route}", json=content, timeout=300)

    def tell(self, route: str, **content: Any) -> Any:
        if not (response := self.post(route, **content)).ok:
            raise RuntimeError(response.text)
        return response.json()

    def edit(self, route: str, **content: Any) -> str:
        """Make an edit, and return its id."""
        self.tell(route, id=(edit := uuid4().hex), **content)
        return edit

    def paint(self, name: str | None, points: list[Any], radius: float | None) -> str:
        """A class that is new gets its name as its id."""
        return self.edit("paint", class_id=name, class_name=name, points=points, radius=radius)

    def until(self, condition: Callable[[State], object] = lambda _: True) -> State:
        """Return the first state that meets `condition`, once all strokes are learnt."""
        state: State = {"tag": ""}
        for _ in range(2000):  # each waits up to a second for a change
            state = self.get("state", tag=state["tag"]).json()
            if not state["behind"] and not state["doing"] and condition(state):
                return state
            if state["has_failed"]:
                break
        raise RuntimeError(f"the server does not get there: {state}")

    def overlay(self, view: list[int]) -> requests.Response:
        """Return the map of a view (top, left, bottom, right), once all of it is there."""
        sight = dict(zip(("top", "left", "bottom", "right"), view, strict=True))
        while True:
            shown, response = self.until()["shown"], self.get("overlay", **sight)
            if not (state := self.get("state").json())["doing"] and state["shown"] == shown:
                return response


@contextmanager
def serving(image: Path, run: Path) -> Iterator[tuple[PageClient, int]]:
    """Yield a client of `label`, and the server's process id."""
    label = program("label", image, "--out", run, "--no-browser", "--port", 0)
    with subprocess.Popen(label, stdout=subprocess.PIPE, text=True) as own:
        try:
            assert own.stdout is not None
            yield PageClient(own.stdout.readline().strip()), own.pid
        finally:
            own.terminate()
