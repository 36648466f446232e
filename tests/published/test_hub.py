"""Fetching weights, from a hub on loopback that misbehaves on request."""

import hashlib
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from huggingface_hub import constants
from safetensors.numpy import save

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.published.catalogue import BUILT_IN
from rsseg_tf.published.files import find_weights
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.retry import ServerBusy
from rsseg_tf.support.console import watching_progress
from tests.support import write
from tests.teaching.conftest import land, mark, picture

COMMIT, SOURCE = "c0" * 20, "hf://someone/net"
FILES = {"model.safetensors": save({"a": np.arange(99.0)}), "config.json": b'{"depth": 1}'}
SHA256 = hashlib.sha256(FILES["model.safetensors"]).hexdigest()


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        *_, revision, name = self.path.split("/")
        body, fault = FILES.get(name, b""), self.server.fault
        self.server.asked.append((self.command, revision, name))
        if fault == "silent":
            self.server.closing.wait()
            return
        if answer := self.server.busy(self.command, name):
            status, headers = answer
            self.send_response_only(status)
            for key, value in (headers | {"Content-Length": "0"}).items():
                self.send_header(key, value)
            self.end_headers()
            return
        self.send_response(404 if fault == "unknown" or not body else 200)
        if fault != "login page":
            self.send_header("X-Repo-Commit", revision if len(revision) == 40 else COMMIT)
            self.send_header("ETag", hashlib.sha256(body).hexdigest())
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            spoilt = {
                "cut": b"",
                "login page as the file": b"<html>Sign in".ljust(len(body)),
                "other values": body[:-1] + b"?",
            }
            self.wfile.write(spoilt.get(fault, body))

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.fault, server.asked, server.closing = None, [], threading.Event()
    server.busy = lambda *_: None
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    # The client reads these from the environment once, when it is imported.
    for name, value in {
        "ENDPOINT": endpoint,
        "HUGGINGFACE_CO_URL_TEMPLATE": endpoint + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        "HF_HUB_DISABLE_TELEMETRY": True,
    }.items():
        monkeypatch.setattr(constants, name, value)
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()


def downloads(hub):
    return hub.asked.count(("GET", "main", "model.safetensors"))


def test_several_workers_download_once_and_learn_the_commit(hub):
    with ThreadPoolExecutor(3) as pool:
        files = list(pool.map(find_weights, [SOURCE] * 3))
    assert downloads(hub) == 1 and len(set(files)) == 1
    assert files[0].origin() == {"source": SOURCE, "revision": COMMIT, "sha256": SHA256}
    assert files[0].tensors()["a"][98] == 98 and files[0].config() == {"depth": 1}


def test_the_cache_serves_without_a_network(hub, monkeypatch):
    first = find_weights(SOURCE)
    hub.asked.clear()
    assert find_weights(f"{SOURCE}@{COMMIT}") == first
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert find_weights(SOURCE) == first
    with pytest.raises(Unavailable, match=r"someone/other.*HF_HUB_OFFLINE"):
        find_weights("hf://someone/other")
    assert not hub.asked


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut", "without sending complete message"),
        ("login page", "login page"),
        ("login page as the file", "login page"),
        ("other values", "SHA-256"),
        ("unknown", "404: it has no such model"),
    ],
)
def test_a_failed_download_says_why_and_leaves_nothing(
    fault, message, hub, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr("huggingface_hub.file_download.time.sleep", lambda seconds: None)
    hub.fault = fault
    status, _, errors = cli("weights", SOURCE, "--out", tmp_path / "out")
    assert status == 2 and f"{SOURCE}: could not download" in errors and message in errors
    assert not [*tmp_path.glob("cache/*/blobs/*"), *tmp_path.glob("cache/*/snapshots/*/*")]
    assert not (tmp_path / "out").exists()
    hub.fault = None
    assert find_weights(SOURCE).origin()["sha256"] == SHA256


@pytest.mark.parametrize("listening", [True, False])
def test_a_missing_network_shows_at_once(listening, hub):
    hub.fault, started = "silent", time.monotonic()
    if not listening:
        hub.shutdown()
        hub.server_close()
    with pytest.raises(Unavailable, match=r"127\.0\.0\.1"):
        find_weights(SOURCE, patience=0.1)
    assert time.monotonic() - started < 5


@pytest.fixture
def slept(monkeypatch):
    monkeypatch.setattr("rsseg_tf.published.retry.sleep", (steps := []).append)
    return steps


NOON = "Wed, 21 Oct 2015 12:00:{:02} GMT".format


@pytest.mark.parametrize(
    ("at", "status", "headers", "seconds"),
    [
        (("HEAD", "model.safetensors"), 429, {"Retry-After": "7"}, 14),
        (("GET", "model.safetensors"), 429, {"Retry-After": "60"}, 120),
        (("GET", "config.json"), 503, {"Retry-After": NOON(40), "Date": NOON(10)}, 60),
        (("HEAD", "config.json"), 503, {"Retry-After": NOON(0)}, 2),
        (("HEAD", "model.safetensors"), 429, {"RateLimit": '"resolvers";r=0;t=9'}, 18),
        (("HEAD", "model.safetensors"), 502, {"Retry-After": "soon"}, 2),
    ],
)
def test_a_busy_hub_is_waited_for(at, status, headers, seconds, hub, slept, capsys):
    answers = [(status, headers)] * 2
    hub.busy = lambda *asked: asked == at and answers and answers.pop()
    file = find_weights(SOURCE, patience=5)
    assert file.origin()["sha256"] == SHA256 and file.config() == {"depth": 1}
    assert sum(slept) == seconds and max(slept) < 1
    assert capsys.readouterr().err.count(f"the hub is busy (status {status})") == 2


@pytest.mark.parametrize(("pause", "seconds"), [("50", 100), ("3600", 0), ("", 120)])
def test_a_hub_that_stays_busy_stops_the_command(pause, seconds, hub, slept, cli):
    hub.busy = lambda *_: (429, {"Retry-After": pause})
    status, _, errors = cli("weights", SOURCE)
    assert status == 1 and "try again later" in errors and sum(slept) == seconds


def test_nothing_stands_in_for_the_weights_of_a_busy_hub(hub, slept, town, tmp_path, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "empty"))
    monkeypatch.delenv("RSSEG_TF_WEIGHTS", raising=False)
    image, samples = write(tmp_path / "i.tif", picture(land())), mark(tmp_path / "s.gpkg")
    hub.busy = lambda *_: (429, {"Retry-After": "100"})
    with pytest.raises(ServerBusy):
        rsseg_tf.teach(image, samples, tmp_path / "taught")
    answers = [(403, {}), (429, {})]
    hub.busy = lambda *_: answers.pop()
    with pytest.raises(ServerBusy, match="403"):
        rsseg_tf.train(town, "quick", tmp_path / "run")
    assert not list(tmp_path.glob("*/run.json"))


def test_a_busy_xet_store_is_waited_for(hub, slept, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("Request error: HTTP status client error (429 Too Many Requests)")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", refuse)
    with pytest.raises(ServerBusy, match="after 120 s"):
        find_weights(SOURCE)


def test_the_wait_can_be_cancelled(hub, slept):
    def watcher(label, share):
        if share > 0.1:
            raise LookupError(label)

    hub.busy = lambda *_: (429, {"Retry-After": "100"})
    with watching_progress(watcher), pytest.raises(LookupError, match="busy"):
        find_weights(SOURCE)
    assert sum(slept) == 10


def test_a_cache_that_cannot_be_written_does_not_cost_the_weights(hub, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "ours"))
    assert find_weights(SOURCE).origin()["sha256"] == SHA256
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert find_weights(SOURCE).config() == {"depth": 1}


def test_a_damaged_cache_is_mended_and_a_killed_download_swept(hub):
    blob = find_weights(SOURCE).path.resolve()
    blob.write_bytes(blob.read_bytes()[:-1] + b"?")
    (stump := blob.with_name(f"{blob.name}.1234abcd.incomplete")).touch()
    assert find_weights(SOURCE).origin()["sha256"] == SHA256
    assert downloads(hub) == 2 and not stump.exists()


def test_a_file_in_the_clients_shared_store_is_not_taken_for_damaged(hub, tmp_path):
    blob = find_weights(SOURCE).path.resolve()
    blob.symlink_to(blob.rename(tmp_path / ("ab" * 32)))
    assert find_weights(SOURCE).origin()["sha256"] == SHA256 and downloads(hub) == 1


def test_a_built_in_address_asks_for_its_revision_and_takes_no_other_content(hub):
    with pytest.raises(Unavailable, match="published SHA-256"):
        find_weights("hf://timm/resnet18.a1_in1k")
    assert {revision for _, revision, _ in hub.asked} == {BUILT_IN["resnet18"].url.revision}
    assert find_weights("hf://timm/resnet18.a1_in1k@main").revision == COMMIT


def test_weights_fetched_ahead_are_plain_files(hub, tmp_path, cli):
    status, output, _ = cli("weights", SOURCE, "--out", tmp_path / "out", "--json")
    (entry,) = json.loads(output)
    assert status == 0 and entry["address"] == f"{SOURCE}@{COMMIT}"
    copy = find_weights(tmp_path / "out/someone--net")
    assert str(copy.path) == entry["path"] and not copy.path.is_symlink()
    assert copy.origin()["sha256"] == SHA256 and copy.config() == {"depth": 1}


@pytest.mark.parametrize("name", FILES)
def test_other_weights_are_replaced_only_on_request(name, hub, tmp_path, cli):
    command, folder = ("weights", SOURCE, "--out", tmp_path / "out"), tmp_path / "out/someone--net"
    folder.mkdir(parents=True)
    (folder / name).write_bytes(mine := FILES[name][:-1] + b"?")
    status, _, errors = cli(*command)
    assert status == 2 and "--overwrite" in errors
    assert [file.read_bytes() for file in folder.iterdir()] == [mine]
    assert cli(*command, "--overwrite")[0] == cli(*command)[0] == 0
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == FILES


def test_a_folder_of_several_gives_each_backbone_its_own(tmp_path):
    for name in ("resnet18/model.safetensors", "vgg16/a.h5", "vgg16-top/b.h5"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    asked = [("resnet18", False), ("vgg16", False), ("vgg16", True)]
    found = [find_weights(tmp_path, *each).path.name for each in asked]
    assert found == ["model.safetensors", "a.h5", "b.h5"]
    (tmp_path / "vgg16-top").rename(tmp_path / "vgg16-timm")
    assert find_weights(tmp_path, "vgg16", True).path.parent.name == "vgg16-timm"
    with pytest.raises(InputError, match="no folder resnet50"):
        find_weights(tmp_path, "resnet50")
    (tmp_path / "vgg16/c.h5").touch()
    with pytest.raises(InputError, match=r"several weights files \(a\.h5, c\.h5\)"):
        find_weights(tmp_path, "vgg16")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SOURCE, "resnet19"], "did you mean 'resnet18'"),
        (["hf://resnet50"], "expected hf://owner/name"),
        (["hf://a/b@"], "expected hf://owner/name"),
        (["--out", "folder"], "name the weights"),
        ([SOURCE, "--out", __file__], "is not a folder"),
    ],
)
def test_bad_arguments_are_refused_before_any_download(arguments, message, hub, cli):
    status, _, errors = cli("weights", *arguments)
    assert status == 2 and message in errors and not hub.asked


def test_the_list_has_licences_and_needs_no_network(hub):
    listed = {entry.name: (entry.licence, entry.path) for entry in rsseg_tf.weights()}
    assert listed["resnet18"] == listed["dinov2_small"] == ("Apache-2.0", None)
    assert not hub.asked


def test_the_list_does_not_load_tensorflow():
    code = "import sys; sys.modules['tensorflow'] = None; from rsseg_tf.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "weights"], capture_output=True, text=True)
    assert done.returncode == 0 and "hf://timm/resnet50.a1_in1k@" in done.stdout, done.stderr
