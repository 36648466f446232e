"""`rsseg-tf label` as a process, and requests to it."""

import io
import json
import signal
from urllib.parse import urlsplit

import numpy as np
import requests
from PIL import Image

from tests.support import finish, start, wait_until


class Server:
    def __init__(self, image, out, *flags):
        usual = ("--port", 0, "--no-browser", "--pretrained", "none")
        self.process, self.out = start("label", image, "--out", out, *usual, *flags), out
        self.address = self.process.stdout.readline().strip()
        assert self.address, finish(self.process)[1]
        parts = urlsplit(self.address)
        self.root, self.token = f"http://{parts.netloc}", parts.query.removeprefix("token=")
        self.session = requests.Session()
        self.session.trust_env = False  # no proxy

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return finish(self.process)

    def get(self, route, **query):
        return self.session.get(f"{self.root}/{self.token}/{route}", params=query)

    def post(self, route, **content):
        return self.session.post(f"{self.root}/{self.token}/{route}", json=content)

    def tell(self, route, **content):
        response = self.post(route, **content)
        assert response.ok, response.text
        return response.json()

    def dab(self, name, column, row, radius=4):
        return self.tell("paint", name=name, points=[[column, row]], radius=radius)

    def until(self, condition=lambda state: True):
        """Return the first state that meets `condition`, once all strokes are learnt."""
        state = {"tag": ""}

        def is_met():
            state.update(self.get("state", tag=state["tag"]).json())
            return not state["behind"] and not state["doing"] and condition(state)

        wait_until(is_met, self.process)
        return state

    def counts(self):
        return {own["name"]: own["samples"] for own in self.until()["classes"]}

    def view(self, top, left, bottom, right):
        """Return the class indices that the page would show, and their bounds."""
        sight = {"top": top, "left": left, "bottom": bottom, "right": right}
        for _ in range(3):  # the first one says what to look at
            self.until()
            response = self.get("overlay", **sight)
        bounds = json.loads(response.headers["x-overlay"])["bounds"]
        return np.array(Image.open(io.BytesIO(response.content))), bounds
