"""Keras's files, with its downloader's last step replaced."""

import io
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.error import HTTPError

import h5py
import pytest
from keras.src.applications import mobilenet_v2, resnet, vgg16

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.published.catalogue import BUILT_IN
from rsseg_tf.published.retry import ServerBusy


@pytest.fixture
def serve(tmp_path, monkeypatch):
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    monkeypatch.setattr("keras.src.backend.config._KERAS_DIR", str(tmp_path))

    def with_content(content):
        def retrieve(address, path, progress):
            asked.append(address)
            time.sleep(0.02)
            Path(path).write_bytes(content)

        asked = []
        monkeypatch.setattr("keras.src.utils.file_utils.urlretrieve", retrieve)
        return asked

    return with_content


@pytest.mark.parametrize("name", ["vgg16", "mobilenet_v2"])
def test_a_login_page_is_not_kept(name, serve, tmp_path):
    serve(b"<html>Sign in")
    with pytest.raises(InputError, match=f"could not download the ImageNet weights of {name}"):
        rsseg_tf.weights([name])
    assert not list(tmp_path.rglob("*.h5"))


def test_a_busy_server_is_waited_for(serve, monkeypatch):
    def refuse(address, *_):
        raise HTTPError(address, 429, "Too Many Requests", {"Retry-After": "70"}, None)

    monkeypatch.setattr("keras.src.utils.file_utils.urlretrieve", refuse)
    monkeypatch.setattr("rsseg_tf.published.retry.sleep", (slept := []).append)
    with pytest.raises(ServerBusy, match="status 429"):
        rsseg_tf.weights(["vgg16"])
    assert sum(slept) == 70


def test_several_workers_download_once(serve):
    h5py.File(content := io.BytesIO(), "w").close()
    asked = serve(content.getvalue())
    with ThreadPoolExecutor(2) as pool:
        (first,), (second,) = pool.map(rsseg_tf.weights, [["mobilenet_v2"]] * 2)
    assert len(asked) == 1 and first == second == rsseg_tf.weights()[-1]


def test_the_files_are_those_of_keras_applications():
    for name, network in (("resnet50-keras", "resnet50"), ("resnet101", "resnet101")):
        assert BUILT_IN[name].url.startswith(resnet.BASE_WEIGHTS_PATH + network)
        assert BUILT_IN[name].md5 == resnet.WEIGHTS_HASHES[network][1]
    for name, address in (("vgg16", vgg16.WEIGHTS_PATH_NO_TOP), ("vgg16-top", vgg16.WEIGHTS_PATH)):
        assert BUILT_IN[name].url == address
        assert BUILT_IN[name].md5 in Path(vgg16.__file__).read_text(encoding="utf-8")
    assert BUILT_IN["mobilenet_v2"].url.startswith(mobilenet_v2.BASE_WEIGHT_PATH)
