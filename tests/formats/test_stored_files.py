"""Files that earlier releases wrote must keep opening. Never regenerate these: add a folder."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import rsseg_tf
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.experiments.upgrade import rename_budget_file
from rsseg_tf.training.devices.strategy import default_strategy
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.run.checkpoints import Checkpoint, Progress
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.trainer import Trainer
from rsseg_tf.training.run.upgrade import upgraded_checkpoint
from tests.support import ROOT, noise, patches, read, write, write_dataset

VERSIONS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.mark.parametrize(
    ("model", "engine"), [("run", "tensorflow"), ("run", "onnx"), ("model.onnx", "auto")]
)
def test_models_predict_as_they_did(model, engine, stored):
    rsseg_tf.predict(
        stored / model,
        stored / "dataset.yaml",
        stored / "m.tif",
        split="train",
        probabilities=stored / "p.tif",
        engine=engine,
    )
    np.testing.assert_allclose(
        read(stored / "p.tif"), read(stored / "probabilities.tif"), atol=1e-4
    )
    with rasterio.open(stored / "m.tif") as now, rasterio.open(stored / "map.tif") as then:
        assert np.array_equal(now.read(), then.read()) and now.colormap(1) == then.colormap(1)


def test_maps_probabilities_and_tuned_parameters(stored):
    tuned = json.loads((stored / "run/crf.json").read_text())
    refined = rsseg_tf.refine(
        stored / "image.tif", stored / "probabilities.tif", stored / "r.tif", run=stored / "run"
    )
    for file, expected in (
        (stored / "map.tif", tuned["unrefined"]),
        (refined, tuned["methods"]["crf"]["score"]),
    ):
        scores = rsseg_tf.evaluate(stored / "dataset.yaml", file, split="val")
        assert scores["full"]["mean_iou"] == pytest.approx(expected, abs=0.005)


def test_a_stopped_run_resumes(stored, capsys):
    run = stored / "run"
    history = pd.read_csv(run / "history.csv")
    (run / "model.keras").unlink()
    rsseg_tf.train(stored / "dataset.yaml", run / "recipe.yaml", run)
    told = capsys.readouterr().err
    assert "resuming from step 36" in told and "do not decode" not in told
    np.testing.assert_allclose(pd.read_csv(run / "history.csv").loss, history.loss, rtol=1e-3)


@pytest.mark.parametrize("stored", VERSIONS[2:], ids=lambda path: path.name, indirect=True)
def test_a_run_on_dinov2_maps_as_it_did_and_resumes_on_a_bank(stored, capsys):
    """Its encoder has synthetic weights that repeat, so that its files could be deflated."""
    run, dataset = stored / "quick", stored / "dataset.yaml"
    history, then = pd.read_csv(run / "history.csv"), read(run / "probabilities.tif")

    def probabilities():
        options = {"probabilities": stored / "p.tif", "precision": "float32", "overwrite": True}
        rsseg_tf.predict(run, dataset, stored / "m.tif", split="train", **options)
        return read(stored / "p.tif")

    np.testing.assert_allclose(probabilities(), then, atol=1e-4)
    (run / "model.keras").unlink()
    rsseg_tf.train(dataset, "quick", run)
    assert "resuming from step 36" in capsys.readouterr().err
    now = pd.read_csv(run / "history.csv")
    assert now[:36].equals(history[:36]) and now.lr.equals(history.lr)
    assert 0 < np.nanmean(np.abs(probabilities() - then)) < 0.03


def test_recipe_files_mean_what_they_meant(stored):
    for case in json.loads((stored / "recipes.json").read_text()):
        (stored / "r.yaml").write_text(case["file"])
        now = rsseg_tf.load_recipe(stored / "r.yaml").model_dump(mode="json", exclude_defaults=True)
        if case["meant"].pop("reuse", None) == 4:
            case["meant"]["bank"] = {}  # of four passes
        for own in (now, case["meant"]):  # they may have gained ways to do without weights
            own.update(auto=set(own.get("auto", ())) - {"pretrained"}, fallback=None)
        assert now == case["meant"]


def test_a_dataset_file_opens_whole(stored):
    data = rsseg_tf.load_dataset(stored / "dataset.yaml")
    assert data.splits == {"train": ("one",), "val": ("two",)} and len(data.bands) == 2
    assert [(own.name, own.value) for own in data.table.classes] == [
        ("x", 10),
        ("y", 20),
        ("z", 30),
    ]
    assert data.scenes["two"].files == [stored / f"{n}.tif" for n in ("other", "ndsm", "label")]


def test_a_dataset_file_of_format_1_overrules_band_names_that_do_not_serve(tmp_path):
    write(tmp_path / "i.tif", noise(2), says={"descriptions": ["red", "green"]})
    write(tmp_path / "l.tif", patches(2))
    content = {"bands": ["nir", "red"], "classes": ["x", "y"]}
    content |= {"scenes": [{"image": "i.tif", "label": "l.tif"}]}
    assert (
        "band 1 is read as nir"
        in rsseg_tf.inspect(write_dataset(tmp_path, **content, format=1)).problems[0]
    )
    content["silence"] = ["band-guess"]
    assert not rsseg_tf.inspect(write_dataset(tmp_path, **content, format=1)).problems
    assert rsseg_tf.inspect(write_dataset(tmp_path, **content, format=2)).problems


# The keys that the runs in `sgd` were given, with the recipe `quick`.
SGD = {
    "model": "compact_unet", "model_options": {"width": 4, "units": [0, 1]}, "tile": 32,
    "batch_size": 4, "steps": 40, "validate_every": 20, "checkpoint_every": 36,
    "augment.mosaic": 0, "optimizer.name": "sgd", "optimizer.lr": 0.05, "schedule.name": "constant",
}  # fmt: skip


@pytest.mark.parametrize("stored", VERSIONS[:2], ids=lambda path: path.name, indirect=True)
def test_sgd_keeps_its_velocity(stored, monkeypatch):
    """At a constant rate, both forms of momentum take the same steps. It is stopped once more."""
    history, checkpoint = pd.read_csv(stored / "sgd/history.csv"), Trainer._checkpoint
    arguments = stored / "dataset.yaml", "quick", stored / "sgd"
    if json.loads((stored / "sgd/run.json").read_text())["format"] == 2:
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Trainer, "_checkpoint", lambda self: (checkpoint(self), 1 / 0))
            rsseg_tf.train(*arguments, overrides=SGD | {"checkpoint_every": 37})
    rsseg_tf.train(*arguments, overrides=SGD)
    np.testing.assert_allclose(
        pd.read_csv(stored / "sgd/history.csv").loss, history.loss, rtol=1e-4
    )


@pytest.fixture
def stopped(stored, monkeypatch):
    """Return a function that resumes the stored run up to its first step, and gives its trainer."""
    (stored / "run/model.keras").unlink()
    trainers = []
    monkeypatch.setattr(Trainer, "train", lambda self: (trainers.append(self), 1 / 0))

    def resume(recipe="quick", silence=(), **changes):
        with pytest.raises(ZeroDivisionError):
            rsseg_tf.train(
                stored / "dataset.yaml", recipe, stored / "run", overrides=changes, silence=silence
            )
        return trainers[-1]

    return resume


def test_a_stopped_run_keeps_its_recipe_whatever_quick_has_become(stored, stopped):
    (stored / "mine.yaml").write_text("base: quick\ntile: 32")
    for recipe in ("quick", stored / "mine.yaml", rsseg_tf.load_recipe("quick")):
        trainer = stopped(recipe, steps=40)
        assert trainer.progress.step == 36
        options = {"model_options": {"width": 4, "units": (0, 1)}}  # which a file holds as text
        assert trainer.plan.recipe == rsseg_tf.load_recipe(stored / "run/recipe.yaml", options)


def test_what_a_command_states_is_held_against_the_run(stored, stopped):
    with pytest.raises(rsseg_tf.InputError, match="steps was 40, is 50"):
        stopped(steps=50)
    with pytest.raises(rsseg_tf.InputError, match="recipe has changed"):
        stopped("scratch")


def test_other_pixels_stop_a_run_that_is_resumed(stored, stopped):
    with rasterio.open(stored / "image.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.scales = [0.9] * 2
    if json.loads((stored / "run/run.json").read_text())["format"] == 3:
        with pytest.raises(rsseg_tf.InputError, match="other data"):
            stopped()
        os.utime(stored / "run/recipe.yaml")
    with pytest.raises(rsseg_tf.InputError, match=r"do not decode .*\[other-pixels\]"):
        stopped()
    assert stopped(silence=["other-pixels"]).progress.step == 36


def test_a_stopped_run_keeps_its_splits_and_says_that_they_leak(stored, stopped, capsys):
    file = stored / "dataset.yaml"
    file.write_text(file.read_text().replace("train: [one], val: [two]", "train: two, test: one"))
    assert stopped().plan.scene_ids == {"train": ["one"], "val": ["two"]}
    told = capsys.readouterr().err
    assert "which have one in train" in told and "scores leak" in told


def test_a_checkpoint_without_gains_resumes_as_the_network_that_it_was(town, tmp_path):
    recipe = rsseg_tf.load_recipe("fsn", {"tile": 32, "steps": 30, "validation_pixels": 1})
    plan = make_plan(rsseg_tf.load_dataset(town), recipe)
    trainer = Trainer(plan, Run(tmp_path), default_strategy(), fresh=False)
    others = [variable for variable in trainer.step.variables if variable.name != "gain"]
    values = [np.full(variable.shape, n, variable.dtype) for n, variable in enumerate(others)]
    old = Checkpoint(Progress(step=29), values, [], format=1)
    trainer.restore(upgraded_checkpoint(old, {"format": 1}, trainer))
    gains = [float(own.numpy()) for own in trainer.step.variables if own.name == "gain"]
    assert gains == [1] * 9 and all((v.numpy() == n).all() for n, v in enumerate(others))


def test_a_finished_row_is_not_trained_or_scored_again(stored):
    """Format 1 has this row with another recipe than today's."""
    run = shutil.copytree(stored / "row", stored / "out/runs/a/unet-seed0")
    (run / "model.keras").touch()
    for file in [*stored.glob("*.tif"), stored / "dataset.yaml"]:
        os.utime(file, (10**9, 10**9))

    def trial(anew=False, **changes):
        options = Options(stored / "out", {"tile": 32, "batch_size": 2, "steps": 2} | changes)
        data = Benchmark("a", rsseg_tf.load_dataset(stored / "dataset.yaml"))
        return Trial(load_paper(ROOT / "experiments/dual_path")[0], data, "unet", 0, options, anew)

    assert trial().result("val")["scores"]["full"]["pixels"] > 0
    assert trial().recipe.optimizer == Run(run).recipe().optimizer
    assert trial().kept["optimizer.weight_decay"] == 0 and not trial(anew=True).kept
    assert not trial(steps=3).result("val")
    os.utime(stored / "label.tif")
    assert not trial().result("val")


def test_a_stored_budget_is_found_again(tmp_path):
    """The name is the one that format 3 gives it."""
    (tmp_path / "a-budget-a530bf9c0668.json").write_text("{}")
    file = tmp_path / f"a-budget-{'0' * 12}.json"
    rename_budget_file(file, [0.5, [("fsn-test", 0)], {"tile": "64"}, {}])
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("stored", VERSIONS[2:], ids=lambda path: path.name)
def test_a_taught_run_maps_as_it_did_and_takes_another_round(stored, tmp_path):
    run, image = shutil.copytree(stored / "taught", tmp_path / "taught"), stored / "image.tif"
    then = read(run / "map.tif")
    assert len(np.unique(then)) == 2
    now = rsseg_tf.predict(run, image, tmp_path / "m.tif", engine="tensorflow")
    assert np.mean(read(now) == then) > 0.995
    rsseg_tf.teach(image, stored / "samples.csv", run, pretrained=None)
    assert np.mean(read(run / "map.tif") == then) > 0.9
