"""Labelled ground that a map leaves empty."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import rsseg_tf
from rsseg_tf.datasets.places import Place
from rsseg_tf.evaluation.differences import metric_of, unit_confusions
from rsseg_tf.evaluation.scores import summarise, with_unpredicted
from rsseg_tf.raster.classes import ClassTable
from tests.support import noise, patches, read, write, write_dataset

NAMES = ["grass", "roof", "water"]
TABLE = ClassTable.model_validate({"classes": [{"name": name} for name in NAMES]})


@given(st.integers(2, 6), st.integers(0, 2), st.integers(0, 9999))
def test_scores_equal_scikit_learns_with_empty_as_a_wrong_answer(used, absent, seed):
    truth, guess = np.random.default_rng(seed).choice([*range(used), 255], (2, 60)).astype("uint8")
    names = [str(index) for index in range(used + absent)]
    counts = with_unpredicted(truth, guess, len(names))
    scores, pair = summarise(counts, names), (truth[truth != 255], guess[truth != 255])
    present = sorted({*pair[0], *pair[1]} - {255})
    assert scores["pixels"] == len(pair[0])
    assert scores["overall_accuracy"] == pytest.approx(metrics.accuracy_score(*pair))
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    whole = metrics.confusion_matrix(*pair, labels=[*range(len(names)), 255])
    assert scores["confusion"] == whole[:-1, :-1].tolist()
    assert scores["unpredicted"] == whole[:-1, -1].tolist()
    for name, function in {
        "precision": metrics.precision_score,
        "recall": metrics.recall_score,
        "f1": metrics.f1_score,
        "iou": metrics.jaccard_score,
    }.items():
        expected = function(*pair, labels=present, average=None, zero_division=0)
        assert [scores["classes"][str(i)][name] for i in present] == pytest.approx(expected)
        assert metric_of(counts, f"mean_{name}") == pytest.approx(expected.mean())


def test_a_class_that_is_left_empty_is_wrong_and_not_absent(tmp_path):
    truth = np.repeat(np.uint8([0, 0, 0, 0, 0, 0, 1, 2]), 16 * 128).reshape(128, 128)
    unsure = write(tmp_path / "m.tif", np.where(truth == 2, 255, truth), nodata=255)
    result = rsseg_tf.evaluate(
        write(tmp_path / "t.tif", truth), unsure, classes=TABLE, report=tmp_path / "r.html"
    )
    assert result["full"]["overall_accuracy"] == 0.875
    assert result["full"]["mean_iou"] == pytest.approx(2 / 3)
    assert result["areas"]["water"] == {"true": 512, "predicted": 0}
    assert result["unpredicted_pixels"] == 2048 and result["full"]["unpredicted"] == [0, 0, 2048]
    assert "unpredicted" in [own["code"] for own in result["findings"]]
    assert "left empty" in (tmp_path / "r.html").read_text()


def dataset(folder, image, truth, classes=NAMES, **profile):
    write(folder / "a.tif", image, **profile)
    write(folder / "t.tif", truth)
    scenes = [{"image": "a.tif", "label": "t.tif"}]
    return write_dataset(folder, bands=["a"], classes=classes, scenes=scenes, splits={"test": "a"})


def test_only_the_images_nodata_excuses_a_gap_in_blocks_scenes_and_comparisons(tmp_path):
    image, truth = noise(1, (128, 128)), patches(3, (128, 128))
    image[:, :32] = 0
    file = dataset(tmp_path, image, truth, nodata=0)
    for name, rows in (("whole", 32), ("unsure", 56)):
        write(tmp_path / name / "a.tif", np.where(np.arange(128)[:, None] < rows, 255, truth))
    result = rsseg_tf.evaluate(file, tmp_path / "unsure", blocks=True)
    assert result["scenes"]["a"]["full"]["overall_accuracy"] == 0.75
    assert np.shape(result["blocks"]["full"]) == (4, 3, 3)
    for own in (result, {"scenes": result["scenes"]}):
        (counts,), _ = unit_confusions([[own]])
        assert metric_of(counts.sum((0, 1)), "overall_accuracy") == 0.75
    whole, unsure = rsseg_tf.compare(file, [tmp_path / "whole", tmp_path / "unsure"])["results"]
    assert (whole["overall_accuracy"], unsure["overall_accuracy"]) == (1, 0.75)
    assert unsure["difference"]["overall_accuracy"]["low"] <= -0.25


def test_an_object_that_is_left_empty_is_missed(tmp_path):
    truth = np.zeros((48, 64), "uint8")
    truth[10:20, 10:20] = truth[30:40, 40:50] = 1
    classes = [{"name": "grass", "value": 0}, {"name": "roof", "value": 1, "objects": True}]
    file = dataset(tmp_path, noise(1), truth, classes)
    unsure = write(tmp_path / "m.tif", np.where(np.arange(64) > 32, 255, truth))
    roofs = rsseg_tf.evaluate(file, unsure)["objects"]["roof"]
    assert (roofs["found"], roofs["missed"], roofs["false"]) == (1, 1, 0)


def test_ground_outside_the_mapped_area_is_not_scored_but_an_edit_inside_it_is(town, run, tmp_path):
    data = rsseg_tf.load_dataset(town)
    scene = data.split("test")[0]
    west, south, east, north = Place.of(scene).grid.bounds()
    half = (west, south, (west + east) / 2, north)
    made = rsseg_tf.predict(run, scene.image[0], tmp_path / "m.tif", area=half, engine="tensorflow")
    data.splits["test"] = (scene.id,)

    def counts():
        results = (rsseg_tf.evaluate(t, made, classes=town) for t in (data, scene.label))
        return [(own["full"]["pixels"], own["unpredicted_pixels"]) for own in results]

    assert counts() == [(160 * 80, 0)] * 2
    edited = read(made)
    edited[:10] = 255
    with rasterio.open(made, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(edited, 1)
    assert counts() == [(160 * 80, 800)] * 2


def test_a_map_of_ours_vouches_for_the_nodata_of_an_image_that_is_not_given(town, run, tmp_path):
    scene = rsseg_tf.load_dataset(town).split("test")[0]
    grid, image = Place.of(scene).grid, np.maximum(read(scene.image[0]), 1)
    image[:, 40:60] = 0
    place = {"crs": grid.crs, "transform": grid.transform}
    holed = write(tmp_path / "i.tif", image, place=place, nodata=0)
    made = rsseg_tf.predict(run, holed, tmp_path / "m.tif", engine="tensorflow")
    result = rsseg_tf.evaluate(scene.label, made, classes=town)
    assert (result["full"]["pixels"], result["unpredicted_pixels"]) == (140 * 160, 0)
