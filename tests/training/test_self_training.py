"""`train --unlabelled`."""

import json
import shutil

import numpy as np
import pytest
import shapely

import rsseg_tf
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.scene import Scene
from rsseg_tf.training.run.trainer import Trainer
from rsseg_tf.training.unlabelled.blocks import pseudo_labelled_blocks
from rsseg_tf.training.unlabelled.imagery import unlabelled_imagery
from tests.support import TINY, as_flags, noise, patches, read, visible, write, write_in_town

SETTINGS = TINY | {"inputs.heights": [], "steps": 150, "validate_every": 50}  # of the `run` fixture
RECIPE = rsseg_tf.load_recipe("quick", SETTINGS)


@pytest.fixture
def copy(run, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.training.unlabelled.self_training.STEPS", 0.04)
    return shutil.copytree(run, tmp_path / "run")


def image_of(town, split, index=0):
    return rsseg_tf.load_dataset(town).split(split)[index].image[0]


def test_a_named_test_scene_is_learnt_from_and_its_score_says_so(
    copy, run, town, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr(Trainer, "score", lambda _: 0.0)
    other = write_in_town(tmp_path / "other.tif", generate_town(77, (96, 96)).image)
    images = ("--unlabelled", image_of(town, "test"), other)
    status, _, errors = cli("train", town, *images, "--out", copy, *as_flags(SETTINGS))
    assert status == 0 and "the new model is kept" in errors and "[self-trained]" in errors
    outcome = json.loads((copy / "run.json").read_text())["self_training"]
    assert outcome["images"] == list(map(str, images[1:])) and outcome["kept"]
    before, after = ((own / "model.keras").read_bytes() for own in (run, copy))
    assert (copy / "labelled-only.keras").read_bytes() == before != after
    assert "self-training" not in visible(copy)
    assert (
        "training compact" not in cli("train", town, *images, "--out", copy, *as_flags(SETTINGS))[2]
    )

    for model, seen in ((copy, ["test_1"]), (copy / "labelled-only.keras", None)):
        rsseg_tf.predict(model, town, tmp_path / "maps", overwrite=True)
        scores = rsseg_tf.evaluate(town, tmp_path / "maps")
        assert scores.get("self_trained") == seen
        assert any(own["code"] == "self-trained" for own in scores["findings"]) == bool(seen)


def test_a_result_that_validates_worse_is_dropped_even_after_a_stop(
    copy, run, town, monkeypatch, capsys
):
    monkeypatch.setattr("rsseg_tf.training.unlabelled.self_training.RATE", 100)
    arguments = {"overrides": SETTINGS, "unlabelled": image_of(town, "test")}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Trainer, "finish", lambda _: 1 / 0)
        rsseg_tf.train(town, "quick", copy, **arguments)
    rsseg_tf.train(town, "quick", copy, **arguments)
    assert "resuming from step 6" in (told := capsys.readouterr().err) and "model stays" in told
    record, original = (json.loads((own / "run.json").read_text()) for own in (copy, run))
    assert record["self_training"]["before"] == original["val_mean_iou"] == record["val_mean_iou"]
    assert (copy / "model.keras").read_bytes() == (run / "model.keras").read_bytes()
    assert visible(copy) == visible(run)


def test_pseudo_labels_are_the_models_own_where_it_is_sure(run, town):
    scene, predictor = Scene("a", (image_of(town, "test"),)), Predictor.load(run)
    blocks = pseudo_labelled_blocks(predictor, [scene], 64, 10**6)
    mapped = rsseg_tf.predict(run, np.moveaxis(read(scene.image[0]), 0, -1), tta=True)
    labels = blocks[0].read(blocks[0].box, [0] * 3)[1]
    sure = labels != 255
    assert sum(block.box.area for block in blocks) == 160**2 and 0.3 < sure.mean() < 1
    assert (labels == mapped[blocks[0].box.slices])[sure].mean() > 0.99


def test_a_folder_of_all_images_gives_none_that_is_held_out(town, capsys):
    imagery = unlabelled_imagery(
        rsseg_tf.load_dataset(town), RECIPE, [image_of(town, "test").parent]
    )
    assert [scene.id for scene in imagery.scenes] == ["train_1", "train_2", "train_3"]
    assert "held-out ground is left out" in capsys.readouterr().err


def test_a_copy_of_a_test_scene_is_known_for_one(town, tmp_path, capsys):
    renamed = shutil.copy(image_of(town, "test", 1), tmp_path / "flight.tif")
    imagery = unlabelled_imagery(rsseg_tf.load_dataset(town), RECIPE, [renamed])
    assert len(imagery.keys) == 2 and "as named: test_2" in capsys.readouterr().err


def test_init_offers_the_rest_of_a_partly_labelled_image_without_what_it_holds_out(tmp_path, cli):
    image = write(tmp_path / "ortho.tif", noise(3, (400, 900)))
    labels = write(tmp_path / "labels.tif", patches(2, (400, 900), 20))
    west, south, east, north = Place.of(Scene("", (image,))).grid.bounds()
    area = f"{west},{south},{west + (east - west) / 3},{north}"
    status, _, errors = cli(
        "init", image, labels, "--area", area, "--out", file := tmp_path / "d.yaml"
    )
    assert status == 0 and "67% of the imagery has no labels" in errors
    assert f"--unlabelled {image}" in errors
    data = rsseg_tf.load_dataset(file)
    imagery = unlabelled_imagery(data, RECIPE, [image])
    ground = Place.of(imagery.scenes[0]).outline
    held_out = shapely.union_all(
        [Place.of(s).outline for n in ("val", "test") for s in data.split(n)]
    )
    assert not imagery.keys and ground.intersection(held_out).area == 0
    assert ground.area > 0.99 * (400 * 900 - held_out.area)


def test_what_cannot_work_is_refused_before_any_training(town, tmp_path, cli):
    loose = write_in_town(tmp_path / "loose.tif", generate_town(77, (96, 96)).image)
    content = town.read_text().replace("val:", "spare:")
    (unchecked := shutil.copytree(town.parent, tmp_path / "town") / town.name).write_text(content)
    for arguments, cause in (
        ((town, "--unlabelled", tmp_path / "gone.tif"), "gone.tif"),
        ((town, "--unlabelled", loose), "loose.tif: has no dsm"),
        ((town, "--unlabelled", town), "no scene without a label"),
        ((unchecked, "--unlabelled", loose), "no `val` split"),
        ((town, loose), "takes one dataset file"),
    ):
        status, _, errors = cli("train", *arguments, "--out", tmp_path / "run", *as_flags(TINY))
        assert status == 2 and cause in errors and not (tmp_path / "run").exists()
