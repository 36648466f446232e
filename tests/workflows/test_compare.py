import json
import shutil
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.evaluation.spatial_blocks import spatial_blocks
from rsseg_tf.raster.grids.boxes import Box
from tests.support import patches, write, write_dataset


def test_compare(scored, cli):
    bad, good = scored.parent / "bad", scored.parent / "good"
    _, better, same = rsseg_tf.compare(scored, [bad, good, bad])["results"]
    gain = better["difference"]["overall_accuracy"]
    assert 1 / 64 < gain["low"] < gain["value"] == pytest.approx(3 / 64) and gain["high"] < 5 / 64
    assert same["difference"]["mean_iou"] == {"value": 0, "low": 0, "high": 0}
    assert "no difference shown" in cli("compare", scored, bad, bad)[1]


def test_compare_predicts_a_run(run, town, tmp_path):
    rsseg_tf.predict(run, town, tmp_path)
    first, second = rsseg_tf.compare(town, [run, tmp_path])["results"]
    assert (
        first["mean_iou"]
        == second["mean_iou"]
        == pytest.approx(rsseg_tf.evaluate(town, tmp_path)["full"]["mean_iou"])
    )


def spoilt(truth, rng, share):
    """Return a map whose errors come in patches of 16 px."""
    wrong = np.kron(rng.random([side // 16 for side in truth.shape]) < share, np.ones((16, 16)))
    return np.where(wrong, 1 - truth, truth)


def test_one_large_scene_is_resampled_by_blocks_of_its_region(tmp_path, cli):
    truth, rng = patches(2, (512, 1024)), np.random.default_rng(0)
    for name, values in (("l", truth), ("i", truth), ("a/s", spoilt(truth, rng, 0.2))):
        write(tmp_path / f"{name}.tif", values)
    write(tmp_path / "b/s.tif", spoilt(truth, rng, 0.1))
    west_half = [500_000, 5_799_744, 500_256, 5_800_000]
    scenes = [{"id": "s", "image": "i.tif", "label": "l.tif", "area": west_half}]
    file = write_dataset(
        tmp_path, bands="a", classes=["x", "y"], scenes=scenes, splits={"test": "s"}
    )
    result = rsseg_tf.compare(file, [tmp_path / "a", tmp_path / "b"])
    gain = result["results"][1]["difference"]["overall_accuracy"]
    assert (result["scenes"], result["blocks"]) == (1, 36)
    # 1,024 independent patches, of which the difference has a variance of 0.16 + 0.09.
    assert gain["high"] - gain["low"] == pytest.approx(2 * 1.96 * (0.25 / 1024) ** 0.5, rel=0.25)
    assert gain["low"] < 0.1 < gain["high"]
    scores = rsseg_tf.evaluate(file, tmp_path / "a", blocks=True)
    for kind in ("full", "eroded"):
        assert np.sum(scores["blocks"][kind], 0).tolist() == scores[kind]["confusion"]
    assert "over 36 blocks of ground" in cli("compare", file, tmp_path / "a", tmp_path / "b")[1]


@given(st.integers(0, 50), st.integers(1, 300), st.integers(1, 300), st.integers(8, 400))
def test_blocks_cover_their_ground_once(corner, height, width, side):
    covered, part = np.zeros((350, 350), int), Box(corner, 3, corner + height, 3 + width)
    for block in spatial_blocks([part], side):
        covered[block.slices] += 1
        assert max(block.shape) <= 1.5 * side + 1
    assert (covered[part.slices] == 1).all() and covered.sum() == part.area


@pytest.fixture
def other(run, tmp_path):
    """The run's network, with other defaults for `predict`."""
    with zipfile.ZipFile(run / "model.keras") as old:
        members = {name: old.read(name) for name in old.namelist()}
    config = json.loads(members["config.json"])
    entrance = next(own["config"] for own in config["config"]["layers"] if "card" in own["config"])
    card = json.loads(entrance["card"])
    card["predict"] |= {"overlap": 0.5, "margin": None, "tta": True}
    entrance["card"] = json.dumps(card)
    with zipfile.ZipFile(tmp_path / "other.keras", "w") as new:
        for name, content in (members | {"config.json": json.dumps(config)}).items():
            new.writestr(name, content)
    return tmp_path / "other.keras"


def test_models_with_other_defaults_are_mapped_alike(run, other, town, cli):
    result = rsseg_tf.compare(town, [run, other], window=64)
    assert result["results"][1]["difference"]["mean_iou"] == {"value": 0, "low": 0, "high": 0}
    assert result["protocol"] == {
        "window": 64, "overlap": 0.25, "margin": None, "tta": False, "refine": None, "crf": None,
    }  # fmt: skip
    said = "windows of 64 px, an overlap of 0.25, no test-time augmentation, and no CRF"
    assert said in cli("compare", town, run, other, "--window", 64)[1]


def test_a_recipes_protocol(run, other, town, tmp_path, cli):
    (recipe := tmp_path / "r.yaml").write_text("base: fsn\npredict: {window: 64, overlap: 0}")
    rsseg_tf.predict(run, town, tmp_path / "maps", window=64, overlap=0)
    status, output, _ = cli("compare", town, other, tmp_path / "maps", "--recipe", recipe)
    assert status == 0 and "an overlap of 0," in output and "Scored as they are" in output
    assert output.count("+0.0000 [+0.0000, +0.0000]") == 4


@pytest.mark.slow
def test_one_runs_tuned_crf_serves_all(run, other, town, tmp_path):
    tuned = shutil.copytree(run, tmp_path / "tuned")
    rsseg_tf.tune_crf(tuned, town, methods=["crf"], settings={"iterations": 2}, overwrite=True)
    result = rsseg_tf.compare(town, [tuned, other], refine="crf", window=64)
    assert result["protocol"]["crf"]["iterations"] == 2
    assert result["results"][1]["difference"]["mean_iou"] == {"value": 0, "low": 0, "high": 0}


def test_folders_of_maps_cannot_be_mapped_again(scored):
    with pytest.raises(rsseg_tf.InputError, match="need a run or a model"):
        rsseg_tf.compare(scored, [scored.parent / "bad", scored.parent / "good"], overlap=0.5)
