"""Stored scores are served for the data that they were made on, and for no other."""

import json
import os
import shutil

import pytest

import rsseg_tf
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.experiments.upgrade import FORMAT
from tests.support import ROOT, write_dataset

PAPER, _ = load_paper(ROOT / "experiments/fsn")
SCENE = {"image": "i/{n}.tif", "label": "l/{n}.tif"}
CONTENT = {"bands": ["a"], "classes": ["x", "y"], "scenes": [SCENE]}


def trial_on(folder, **changes):
    file = write_dataset(folder, **CONTENT | {"splits": {"train": "0", "test": "1"}} | changes)
    return Trial(
        PAPER, Benchmark("a", rsseg_tf.load_dataset(file)), "fsn", 0, Options(folder / "out")
    )


def store(trial, key):
    trial.file("test").parent.mkdir(parents=True, exist_ok=True)
    trial.file("test").write_text(json.dumps({"format": FORMAT, "key": key}))


@pytest.mark.parametrize(
    "change",
    [
        {"scenes": [SCENE | {"area": [0, 0, 9, 9]}]},
        {"scenes": [SCENE | {"blocks": [[0, 0, 9, 9]]}]},
        {"scenes": [SCENE | {"pixel_size": 2}]},
        {"classes": ["y", "x"]},
        {"classes": ["x", {"name": "y", "objects": True}]},
        {"ignore": [9]},
        {"bands": ["b"]},
        {"bands_by_position": True},
    ],
    ids=str,
)
def test_what_the_dataset_file_says_decides_the_scores(change, scored):
    store(trial := trial_on(scored.parent), trial.key("test"))
    assert trial_on(scored.parent, notes="the same").result("test")
    assert not trial_on(scored.parent, **change).result("test")


def test_scores_move_with_their_folder(scored, tmp_path_factory):
    store(trial := trial_on(scored.parent), trial.key("test"))
    assert trial_on(shutil.copytree(scored.parent, tmp_path_factory.mktemp("a") / "b")).result(
        "test"
    )


def test_the_key_is_the_same_in_every_release(scored):
    """A change to it would have all finished rows scored again, unless it is migrated."""
    for number, file in enumerate(sorted(scored.parent.glob("[il]/*.tif"))):
        file.write_bytes(b"x" * number)
        os.utime(file, (10**9, 10**9))
    expected = "bbac2290830dccd6d02c335ef83c08fb4b568cd21fe5637d23f44133f194e929"
    assert trial_on(scored.parent).key("test") == expected
