"""A cache that cannot be written. Permissions do not stop root, but a file in the way does."""

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.crf import compiler
from rsseg_tf.datasets.cache import cache_scenes
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.inference.engines.model_file import open_model
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.feature_cache import FeatureCache
from tests.support import read, write
from tests.teaching.conftest import land, mark, picture


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "cache"))
    return folder


def test_the_commands_work_without_their_cache(temporary, run, town, tmp_path, capsys):
    (tmp_path / "cache").touch()
    image, samples = write(tmp_path / "i.tif", picture(land())), mark(tmp_path / "s.gpkg")
    taught = rsseg_tf.teach(image, samples, tmp_path / "taught", pretrained=None)
    assert np.mean(read(taught / "map.tif") == land()) > 0.95
    open_model.cache_clear()
    assert rsseg_tf.predict(run, town, tmp_path / "maps", engine="onnx")
    with using_cache():
        data = rsseg_tf.load_dataset(town)
        cache_scenes(data, data.split("val"), dataset_view(data))
    assert {entry.kind for entry in rsseg_tf.cache()} == {"features", "onnx", "scenes"}
    assert capsys.readouterr().err.count("cannot be written, so the cache is") == 1


def test_one_part_that_cannot_be_written_is_enough_to_move(temporary, tmp_path, monkeypatch):
    def moved(name):
        (tmp_path / name).mkdir()
        (tmp_path / name / "locks").touch()
        monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / name))
        return cache_folder("")

    first = moved("a")
    assert first == moved("b") and first.parent == temporary
    first.chmod(0o777)  # so that others could put a model there
    assert moved("c") != first


def test_the_crf_compiles_without_a_place_to_keep_it():
    # Numba has no place for a function without a file, as for one whose folders are read-only.
    assert compiler.compiled(eval("lambda x: x + 1"))(1) == 2


def test_damaged_features_are_not_used(temporary):
    with using_cache():
        (shelf := FeatureCache("ab" * 16)).put("window", {"cells": np.ones((90, 90))})
    assert shelf.get("window")["cells"].sum() == 8100
    (file,) = shelf.folder.iterdir()
    file.write_bytes(file.read_bytes().replace(b"(90, 90)", b"(10, 90)"))
    assert shelf.get("window") is None
