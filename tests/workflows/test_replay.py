"""Which of its teacher's training imagery a student gets."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.datasets.places import Place
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.training.data.teacher import Teacher
from rsseg_tf.training.plan import student_plan
from rsseg_tf.training.unlabelled.blocks import train_and_val_blocks
from rsseg_tf.workflows.distil import replay
from tests.support import as_flags


def replay_for(model, given):
    return replay.replay_blocks(Predictor.load(model), given, 32)


def pixels(blocks):
    return sum(block.box.area for block in blocks)


def test_training_scenes_are_added_unless_they_overlap_the_given(run, town):
    dataset = rsseg_tf.load_dataset(town)
    first, *rest = train = dataset.split("train")
    west, south, east, north = Place.of(first).grid.bounds()
    corner = replace(first, id="corner", blocks=((west, south, (west + east) / 2, north),))
    for given, expected in ((dataset.split("test"), train), ([corner], rest), (train, [])):
        blocks = replay_for(run, given)
        assert {block.id for block in blocks} == {scene.id for scene in expected}
        assert pixels(blocks) == len(expected) * 160**2


def test_much_training_imagery_is_sampled(run, town, monkeypatch):
    monkeypatch.setattr(replay, "MOST_PIXELS", 160**2)
    blocks = replay_for(run, rsseg_tf.load_dataset(town).split("test"))
    assert 0.8 < pixels(blocks) / 160**2 <= 1.1 and len({block.id for block in blocks}) == 3


@pytest.mark.parametrize("lost", ["dataset", "images", "run"])
def test_a_teacher_needs_nothing_beside_it(lost, run, town, tmp_path, capsys):
    copy = shutil.copytree(run, tmp_path / "run")
    record = json.loads((copy / "run.json").read_text()) | {"dataset": str(tmp_path / town.name)}
    (copy / "run.json").write_text(json.dumps(record))
    if lost == "images":
        shutil.copy(town, tmp_path)
    elif lost == "run":
        (copy / "run.json").unlink()
    assert replay_for(copy / "model.keras", rsseg_tf.load_dataset(town).split("test")) == []
    errors = capsys.readouterr().err
    assert ("learns without" in errors and str(tmp_path) in errors) == (lost != "run")


def test_half_of_the_tiles_are_of_the_given_ground(run, town):
    predictor, scenes = Predictor.load(run), rsseg_tf.load_dataset(town).split("val")
    given, left_out = train_and_val_blocks(predictor, scenes, 32)
    plan = student_plan(
        Teacher(predictor.engine.path, predictor.engine.digest, predictor.metadata, None),
        given,
        replay_for(run, scenes),
        left_out,
        rsseg_tf.load_recipe(run / "recipe.yaml"),
        None,
    )
    rng = np.random.default_rng(0)
    drawn = [plan.sampler.draw(rng, (32, 32), None)[0].id for _ in range(1000)]
    assert 430 < drawn.count(scenes[0].id) < 570 and len(set(drawn)) == 4


@pytest.mark.parametrize(("flags", "splits"), [([], ["val", "train"]), (["--given-only"], ["val"])])
def test_the_run_records_what_it_learnt_on(flags, splits, run, town, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("rsseg_tf.inference.speed.TRIAL_SECONDS", 0.01)
    small = as_flags({"model_options": {"width": 8, "units": [1, 0]}, "pretrained": "none"})
    command = ("distil", run, town, "--split", "val", "--out", tmp_path / "s", "--steps", 1)
    status, _, errors = cli(*command, *small, *flags)
    assert status == 0 and ("also learns" in errors) == (not flags)
    scenes, dataset = (
        json.loads((tmp_path / "s/run.json").read_text())["scenes"],
        rsseg_tf.load_dataset(town),
    )
    assert set(scenes["train"]) == {scene.id for split in splits for scene in dataset.split(split)}
    assert set(scenes["val"]) == set(dataset.splits["val"])
