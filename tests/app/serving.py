"""`rsseg-tf label` as a process, and requests to it."""

import io
import json
import signal
import sqlite3
from contextlib import closing, contextmanager
from uuid import uuid4

import numpy as np
from PIL import Image

from benchmarks.page_client import PageClient
from tests.support import finish, start
from tests.teaching.conftest import NAMES, SPOTS, land


@contextmanager
def held(file):
    """Another program is in the middle of saving a GeoPackage."""
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("BEGIN EXCLUSIVE")
        yield


def changed_elsewhere(file, statement):
    with closing(sqlite3.connect(file)) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda _: 0)
        database.execute(statement)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


class Server(PageClient):
    def __init__(self, image, out, *flags, **options):
        usual = ("--port", 0, "--no-browser", "--pretrained", "none")
        self.process, self.out = start("label", image, "--out", out, *usual, *flags, **options), out
        address = self.process.stdout.readline().strip()
        assert address, finish(self.process)[1]
        super().__init__(address)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return finish(self.process)

    def dab(self, name, column, row, radius=4):
        return self.paint(name, [[column, row]], radius)

    def paint_spots(self):
        return [self.dab(NAMES[land()[row, column]], column, row) for column, row in SPOTS]

    def refusal(self, route, status=400, **content):
        response = self.post(route, id=uuid4().hex, **content)
        assert response.status_code == status, response.text
        return response.json()["error"]

    def map_everything(self):
        self.tell("map")
        return self.until(lambda state: not state["mapping"])

    def counts(self):
        return {own["name"]: own["samples"] for own in self.until()["classes"]}

    def view(self, *view):
        """Return the class indices that the page would show, and their bounds."""
        response = self.overlay(view)
        bounds = json.loads(response.headers["x-overlay"])["bounds"]
        return np.array(Image.open(io.BytesIO(response.content))), bounds
