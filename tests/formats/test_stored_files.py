"""Files that earlier releases wrote must keep opening. Never regenerate these: add a folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import rsseg_tf
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.saved.upgrade import card_table
from rsseg_tf.training.step.train_step import TrainStep
from tests.support import read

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
    assert "resuming from step 36" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv(run / "history.csv").loss, history.loss, rtol=1e-3)


AS_STORED = {
    "model_options": {"width": 4, "units": [0, 1]},
    "tile": 32,
    "batch_size": 4,
    "steps": 40,
    "validate_every": 20,
    "predict": {"window": 64, "overlap": 0.25},
}


@pytest.mark.parametrize("rate", [{"optimizer.lr": 0.01}, {}], ids=["own rate", "usual rate"])
@pytest.mark.parametrize("given_as", ["name", "base", "object"])
def test_a_run_of_the_first_quick_resumes_with_its_command(
    given_as, rate, tmp_path, capsys, monkeypatch
):
    if given_as != "name":  # the steps are the same, and take seconds to trace
        monkeypatch.setattr(TrainStep, "__call__", lambda *_: (1.0, 0))
    stored = shutil.copytree(VERSIONS[0], tmp_path / "stored")
    run, file = stored / "run", stored / "mine.yaml"
    (run / "model.keras").unlink()
    if not rate:
        text = (run / "recipe.yaml").read_text()
        (run / "recipe.yaml").write_text(text.replace("lr: 0.01,", "lr: 0.004,"))
    file.write_text("base: quick")
    recipe = {"name": "quick", "base": file, "object": rsseg_tf.load_recipe("quick")}[given_as]
    rsseg_tf.train(stored / "dataset.yaml", recipe, run, overrides=AS_STORED | rate)
    assert "resuming from step 36" in capsys.readouterr().err


def test_muon_asked_for_by_name_is_not_taken_for_the_first_quick(tmp_path):
    stored = shutil.copytree(VERSIONS[0], tmp_path / "stored")
    (stored / "mine.yaml").write_text("base: quick\noptimizer: {name: muon, lr: 0.01}")
    with pytest.raises(rsseg_tf.InputError, match=r"optimizer\.name was adamw, is muon"):
        rsseg_tf.train(
            stored / "dataset.yaml", stored / "mine.yaml", stored / "run", overrides=AS_STORED
        )


def retag(path):
    """Make a file say things that the first release took no notice of."""
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.scales, raster.offsets = [0.9] * 2, [5] * 2
        raster.descriptions = ["b", "a"]


def test_a_first_format_run_goes_on_reading_its_files_as_they_are_stored(tmp_path, capsys):
    stored = shutil.copytree(VERSIONS[0], tmp_path / "stored")
    run, history = stored / "run", pd.read_csv(stored / "run/history.csv")
    retag(stored / "image.tif")
    (run / "model.keras").unlink()
    rsseg_tf.train(stored / "dataset.yaml", run / "recipe.yaml", run)
    assert "resuming from step 36" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv(run / "history.csv").loss, history.loss, rtol=1e-3)
    assert json.loads((run / "run.json").read_text())["format"] == 1


def test_a_first_format_model_is_fed_as_it_was_trained(tmp_path):
    stored = shutil.copytree(VERSIONS[0], tmp_path / "stored")
    retag(stored / "image.tif")
    for name in ("image.tif", "ndsm.tif"):  # it has no pixel size, so another one changes nothing
        with rasterio.open(stored / name, "r+") as raster:
            raster.transform @= raster.transform.scale(4)
    rsseg_tf.predict(
        stored / "model.onnx", stored / "dataset.yaml", stored / "m.tif", split="train"
    )
    np.testing.assert_array_equal(read(stored / "m.tif"), read(stored / "map.tif"))


@pytest.mark.parametrize("stored", VERSIONS[2:], ids=lambda path: path.name)
def test_a_taught_run_maps_as_it_did_and_takes_another_round(stored, tmp_path):
    run, image = shutil.copytree(stored / "taught", tmp_path / "taught"), stored / "image.tif"
    then = read(run / "map.tif")
    assert len(np.unique(then)) == 2
    now = rsseg_tf.predict(run, image, tmp_path / "m.tif", engine="tensorflow")
    assert np.mean(read(now) == then) > 0.995
    rsseg_tf.teach(image, stored / "samples.csv", run, pretrained=None)
    assert np.mean(read(run / "map.tif") == then) > 0.9


def test_a_stored_model_keeps_its_colours_and_a_new_one_takes_them_by_name(tmp_path):
    stored = shutil.copytree(VERSIONS[1], tmp_path / "stored")
    rsseg_tf.predict(
        stored / "model.onnx", stored / "dataset.yaml", stored / "m.tif", split="train"
    )
    with rasterio.open(stored / "m.tif") as now, rasterio.open(stored / "map.tif") as then:
        assert now.colormap(1) == then.colormap(1)
    table = ClassTable.from_names(["ground", "water"])
    assert card_table(2, table).palette == [(200, 200, 200), (204, 51, 51)]
    assert card_table(3, table).palette == [(210, 176, 122), (31, 120, 209)]
