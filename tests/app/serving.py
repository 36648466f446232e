"""`rsseg-tf label` as a process, and requests to it."""

import io
import json
import signal

import numpy as np
from PIL import Image

from benchmarks.page_client import PageClient
from tests.support import finish, start


class Server(PageClient):
    def __init__(self, image, out, *flags):
        usual = ("--port", 0, "--no-browser", "--pretrained", "none")
        self.process, self.out = start("label", image, "--out", out, *usual, *flags), out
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
        return self.tell("paint", name=name, points=[[column, row]], radius=radius)

    def counts(self):
        return {own["name"]: own["samples"] for own in self.until()["classes"]}

    def view(self, *view):
        """Return the class indices that the page would show, and their bounds."""
        response = self.overlay(view)
        bounds = json.loads(response.headers["x-overlay"])["bounds"]
        return np.array(Image.open(io.BytesIO(response.content))), bounds
