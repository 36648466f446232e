import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.morphology import disk
from sklearn import metrics

import rsseg_tf
from rsseg_tf.evaluation.differences import paired_difference
from rsseg_tf.evaluation.scores import confusion_matrix, erode, summarise
from rsseg_tf.raster.classes import ISPRS
from tests.support import patches, write


def assert_matches_scikit_learn(scores, truth, predicted):
    kept = (truth != 255) & (predicted != 255)
    pair = truth[kept], predicted[kept]
    assert scores["pixels"] == kept.sum()
    assert scores["overall_accuracy"] == pytest.approx(metrics.accuracy_score(*pair))
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    assert (
        scores["confusion"]
        == metrics.confusion_matrix(*pair, labels=range(len(scores["classes"]))).tolist()
    )
    functions = (
        metrics.precision_score,
        metrics.recall_score,
        metrics.f1_score,
        metrics.jaccard_score,
    )
    for name, function in zip(("precision", "recall", "f1", "iou"), functions, strict=True):
        expected = function(*pair, average=None, zero_division=0)
        assert [
            c[name] for c in scores["classes"].values() if c[name] is not None
        ] == pytest.approx(expected)
        assert scores[f"mean_{name}"] == pytest.approx(expected.mean())


def slow_erosion(labels):
    kept = [
        ndimage.binary_erosion(labels == value, disk(3), border_value=1)
        for value in np.unique(labels)
    ]
    return np.where(np.any(kept, 0), labels, 255)


@given(st.integers(2, 7), st.integers(0, 3), st.integers(0, 9999))
def test_scores_equal_scikit_learns(used, absent, seed):
    truth, predicted = (
        np.random.default_rng(seed).choice([*range(used), 255], (2, 60)).astype("uint8")
    )
    names = [str(index) for index in range(used + absent)]
    assert_matches_scikit_learn(
        summarise(confusion_matrix(truth, predicted, len(names)), names), truth, predicted
    )


@given(st.integers(1, 40), st.integers(1, 40), st.integers(3, 15))
def test_erosion_is_by_a_disc(height, width, side):
    labels = np.array([0, 1, 255], "uint8")[patches(3, (height, width), side)]
    np.testing.assert_array_equal(erode(labels), slow_erosion(labels))


def test_counts_go_past_float32():
    zeros = np.zeros(2**24 + 3, "uint8")
    assert confusion_matrix(zeros, zeros, 2)[0, 0] == 2**24 + 3
    assert summarise(np.array([[3, 1], [1, 3]]) * 10**12, "ab")["kappa"] == 0.5


def test_streamed_pair_with_colours_and_nodata(tmp_path, cli):
    truth, predicted = patches(6, (1300, 900), 37), patches(6, (1300, 900), 41)
    colours = np.moveaxis(np.array(ISPRS.palette, "uint8")[truth], -1, 0)
    colours[:, :9], truth[:9], predicted[:5] = 0, 255, 255
    files = write(tmp_path / "t.tif", colours, place=None), write(tmp_path / "m.tif", predicted)
    status, output, _ = cli("evaluate", *files, "--classes", "isprs", "--json")
    result = json.loads(output)
    assert status == 0 and result["unpredicted_pixels"] == 0
    assert_matches_scikit_learn(result["full"], truth, predicted)
    assert_matches_scikit_learn(result["eroded"], slow_erosion(truth), predicted)
    five = [entry["f1"] for name, entry in result["full"]["classes"].items() if name != "clutter"]
    assert result["full"]["mean_f1_without_clutter"] == pytest.approx(np.mean(five))
    output = cli(
        "evaluate", write(tmp_path / "indices.tif", truth), files[1], "--classes", "isprs"
    )[1]
    assert f"{result['full']['overall_accuracy']:.4f}" in output
    assert "mean without clutter" in output and "disc of radius 3" in output


def test_one_matrix_over_all_scenes_with_supplied_masks(scored):
    result = rsseg_tf.evaluate(scored, scored.parent / "bad")
    assert result["full"]["overall_accuracy"] == pytest.approx(1 - 15 / 320)
    assert result["eroded"]["overall_accuracy"] == pytest.approx(1 - 15 / 40)
    assert result["eroded_by"] == "the supplied masks"
    assert result["full"]["classes"]["never"]["iou"] is None and result["full"]["mean_iou"] > 0.9


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "has no 2.tif"), (patches(2)[1:], "not on the grid"), (patches(5), "holds 3, 4")],
)
def test_wrong_maps_are_refused(content, message, scored):
    (path := scored.parent / "good/2.tif").unlink()
    if content is not None:
        write(path, content)
    with pytest.raises(rsseg_tf.InputError, match=message):
        rsseg_tf.evaluate(scored, path.parent)


def test_interval_is_paired_and_near_the_normal_one():
    rng = np.random.default_rng(0)
    first = rng.integers(300, 800, 200)  # scenes differ far more than the two methods do
    second = first + rng.integers(-10, 31, 200)
    counts = [np.array([[[[n, 1000 - n], [0, 0]] for n in hits]]) for hits in (first, second)]
    value, low, high = paired_difference(*counts, "overall_accuracy")
    gaps = (second - first) / 1000
    assert value == pytest.approx(gaps.mean())
    assert (high - low) / 2 == pytest.approx(1.96 * gaps.std() / np.sqrt(200), rel=0.08)
