import os
import sys

import pytest

import rsseg_tf
from rsseg_tf.datasets.cache import cache_scenes
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.support.cache_space import trim, using_cache
from tests.support import start

JOB = """
import sys, time, rsseg_tf
from rsseg_tf.datasets.cache import cache_scenes
from rsseg_tf.datasets.reader import dataset_view
data = rsseg_tf.load_dataset(sys.argv[1])
print(cache_scenes(data, data.split("val"), dataset_view(data))[0].folder, flush=True)
time.sleep(300)
"""


@pytest.fixture
def decode(town, tmp_path, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path))
    data = rsseg_tf.load_dataset(town)

    def call(*numbers):
        with using_cache():
            return cache_scenes(data, [data.split("train")[n] for n in numbers], dataset_view(data))

    return call


def test_what_was_used_longest_ago_goes_first(decode, monkeypatch):
    first, second = decode(0, 1)
    for age, scene in enumerate((first, second)):
        os.utime(scene.folder.parent, (age, age))
    decode(0)
    monkeypatch.setenv("RSSEG_TF_CACHE_GB", str(2.5 * rsseg_tf.cache()[0].size / 1e9))
    (third,) = decode(2)
    assert [scene.is_whole() for scene in (first, second, third)] == [True, False, True]
    monkeypatch.setenv("RSSEG_TF_CACHE_GB", "0")
    assert all(scene.is_whole() for scene in decode(0, 1, 2)) and trim() == []


def test_a_running_job_keeps_its_scenes_and_a_killed_one_does_not(decode, town, tmp_path, cli):
    (idle,), foreign = decode(0), tmp_path / "scenes" / "my notes.txt"
    foreign.write_text("mine")
    with start(town, program=[sys.executable, "-c", JOB], fresh=True) as job:
        try:
            used = tmp_path / job.stdout.readline().strip()
            status, text, _ = cli("cache", "--clear")
            assert status == 0 and str(tmp_path) in text and not idle.folder.exists()
            assert (used / "cells.npy").exists() and [e.in_use for e in rsseg_tf.cache()] == [True]
        finally:
            job.kill()
    assert rsseg_tf.cache(clear=True) == [] and not used.exists() and foreign.exists()


def test_a_limit_that_is_no_number_is_named(cli, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE_GB", "lots")
    assert cli("cache")[::2] == (
        2,
        "error: RSSEG_TF_CACHE_GB: expected a number of gigabytes; got 'lots'\n",
    )
