import json
import os
import shutil

import numpy as np
import pytest

import rsseg_tf
from benchmarks import contest, student
from benchmarks.__main__ import CASES
from benchmarks.page import PAGE, write_section
from benchmarks.timers import side_by_side
from benchmarks.workspace import Workspace
from rsseg_tf.datasets.places import Place
from rsseg_tf.raster.scene import Scene
from tests.support import write_dataset, write_in_town


@pytest.fixture
def splits(tmp_path, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE", "")  # restored afterwards, as a Workspace sets it
    dataset = Workspace(tmp_path / "dubai", tmp_path / "out", None).dataset
    return lambda name: {k: set(ids) for k, ids in dataset.with_splits(name).splits.items()}


def tiles(ids):
    return {scene.split("_")[0] for scene in ids}


@pytest.mark.parametrize("name", ["choosing", "few", "unseen"])
def test_tiles_left_out_are_in_no_other_split(name, splits):
    own = splits(name)
    assert len(tiles(own["test"])) == 2
    assert not tiles(own["test"]) & tiles(own["train"] | own["val"])


@pytest.mark.parametrize("name", ["choosing", "few"])
def test_settings_are_chosen_apart_from_the_tests(name, splits):
    assert not set().union(*splits(name).values()) & splits(None)["test"]
    assert not (splits(name)["val"] | splits(name)["test"]) & splits("unseen")["test"]


def test_kept_scores_are_of_todays_recipes():
    """After a change to a recipe, measure its scores again, or delete them and their figures."""
    files = list(contest.KEPT.glob("*/*-seed*.json"))
    assert files
    for file in files:
        recipe = file.name.partition("-seed")[0]
        assert json.loads(file.read_text())["recipe"] == contest.recipe_digest(recipe), file


def test_a_changed_recipe_gets_a_run_of_its_own(tmp_path):
    trial, file = contest.Trial("town", None, None, tmp_path), tmp_path / "own.yaml"
    folders = []
    for steps in (10, 20, 10):
        file.write_text(f"base: scratch\nsteps: {steps}\n")
        folders.append(contest.run_folder(trial, str(file), 0))
    assert folders[0] == folders[2] != folders[1]


@pytest.mark.parametrize(("first", "middle"), [(0, 20), (24, 32)])
def test_a_students_halves_keep_to_the_ground_of_their_split(first, middle, tmp_path):
    image = write_in_town(tmp_path / "a.tif", np.ones((3, 16, 40), np.uint8))
    west, south, east, north = Place.of(Scene("a", (image,))).grid.bounds()
    blocks = {"blocks": [[west + (east - west) * first / 40, south, east, north]]} if first else {}
    scenes = [{"id": "a", "image": "a.tif", **blocks}]
    content = {"classes": ["a", "b"], "bands": ["red", "green", "blue"], "splits": {"val": "a"}}
    file = write_dataset(tmp_path, scenes=scenes, **content)
    halves = student.halves(rsseg_tf.load_dataset(file), "val")
    found = [Place.of(half.split("val")[0]).outline.bounds for half in halves]
    np.testing.assert_allclose(found, [(first, 0, middle, 16), (middle, 0, 40, 16)], atol=1e-3)


def test_jobs_side_by_side_get_one_core_each_and_leave_the_caller_all():
    before = os.sched_getaffinity(0)
    cores = side_by_side(os.sched_getaffinity, [(0,)] * 3)
    assert [len(own) for own in cores] == [1, 1, 1] and os.sched_getaffinity(0) == before


def test_each_section_has_its_place_in_the_manual(tmp_path):
    page = shutil.copy(PAGE, tmp_path / "page.md")
    for name in [*CASES, "machine"] * 2:
        write_section(name, f"| {name} \\1 |", page)
    text = page.read_text()
    assert [text.count(f"| {name} \\1 |") for name in CASES] == [1] * len(CASES)
    assert text.count("\n## ") == PAGE.read_text().count("\n## ")
