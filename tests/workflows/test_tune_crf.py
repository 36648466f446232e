import json
import shutil

import pytest

import rsseg_tf


def test_tuned_parameters_are_stored_and_used(run, town, tmp_path, cli):
    copy = shutil.copytree(run, tmp_path / "run")
    result = rsseg_tf.tune_crf(copy, town, metric="overall_accuracy")
    assert json.loads((copy / "crf.json").read_text()) == result and result["best"] != "none"
    rsseg_tf.predict(copy, town, tmp_path / "maps", split="val", refine=result["best"])
    accuracy = rsseg_tf.evaluate(town, tmp_path / "maps", split="val")["full"]["overall_accuracy"]
    assert accuracy == result["methods"][result["best"]]["score"] > result["unrefined"]
    assert cli("tune-crf", copy, town, "--split", "test")[0] == 2


def test_edited_parameters_are_replaced_only_on_request(run, town, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.workflows.crf_search.search", lambda _, start, __: (start, 0.5))
    file = shutil.copytree(run, tmp_path / "run") / "crf.json"
    assert rsseg_tf.tune_crf(file.parent, town) == rsseg_tf.tune_crf(file.parent, town)
    ours = file.read_text()
    file.write_text(mine := ours.replace('"iterations": 5', '"iterations": 9'))
    with pytest.raises(rsseg_tf.InputError, match="--overwrite"):
        rsseg_tf.tune_crf(file.parent, town)
    assert file.read_text() == mine
    rsseg_tf.tune_crf(file.parent, town, overwrite=True)
    assert file.read_text() == ours


def test_tuning_says_when_no_refinement_is_best(run, town, tmp_path, cli):
    copy, data = (
        shutil.copytree(run, tmp_path / "run"),
        shutil.copytree(town.parent, tmp_path / "town"),
    )
    rsseg_tf.predict(run, data / "image/val_1.tif", data / "label/val_1.tif", overwrite=True)
    assert "No refinement is best" in cli("tune-crf", copy, data)[1]
    errors = cli(
        "predict", copy, data / "image/val_1.tif", "--out", tmp_path / "m.tif", "--refine", "crf"
    )[2]
    assert "no better than no refinement" in errors
