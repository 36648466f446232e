import json
import shutil

import rsseg_tf


def test_tuned_parameters_are_stored_and_used(run, town, tmp_path, cli):
    copy = shutil.copytree(run, tmp_path / "run")
    result = rsseg_tf.tune_crf(copy, town, metric="overall_accuracy")
    assert json.loads((copy / "crf.json").read_text()) == result and result["best"] != "none"
    rsseg_tf.predict(copy, town, tmp_path / "maps", split="val", refine=result["best"])
    accuracy = rsseg_tf.evaluate(town, tmp_path / "maps", split="val")["full"]["overall_accuracy"]
    assert accuracy == result["methods"][result["best"]]["score"] > result["unrefined"]
    assert cli("tune-crf", copy, town, "--split", "test")[0] == 2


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
