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
    assert {revision for _, revision, _ in hub.asked} == {BUILT_IN["resnet18"].address.revision}
    assert find_weights("hf://timm/resnet18.a1_in1k@main").revision == COMMIT


def test_weights_fetched_ahead_are_plain_files(hub, tmp_path, cli):
    status, output, _ = cli("weights", SOURCE, "--out", tmp_path / "out", "--json")
    (entry,) = json.loads(output)
    assert status == 0 and entry["address"] == f"{SOURCE}@{COMMIT}"
    copy = find_weights(tmp_path / "out/someone--net")
    assert str(copy.path) == entry["path"] and not copy.path.is_symlink()
    assert copy.origin()["sha256"] == SHA256 and copy.config() == {"depth": 1}


def test_a_folder_of_several_gives_each_backbone_its_own(tmp_path):
    for name in ("resnet18/model.safetensors", "vgg16/a.h5", "vgg16-top/b.h5"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    asked = [("resnet18", False), ("vgg16", False), ("vgg16", True)]
    found = [find_weights(tmp_path, *each).path.name for each in asked]
    assert found == ["model.safetensors", "a.h5", "b.h5"]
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
