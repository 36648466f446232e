import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import rsseg_tf
from rsseg_tf.evaluation.object_matches import count, match, object_scores, outcomes
from tests.support import moved, noise, write, write_dataset

corners = st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(3, 7), st.integers(3, 7))


def in_a_row(boxes, step):
    shapes = [
        shapely.box(step * n + x, y, step * n + x + w, y + h)
        for n, (x, y, w, h) in enumerate(boxes)
    ]
    return np.array(shapes, object)


@given(st.lists(corners, max_size=8), st.lists(corners, max_size=8))
def test_as_many_are_found_as_the_best_assignment_finds(true, predicted):
    true, predicted = in_a_row(true, 10), in_a_row(predicted, 10)
    pairs = [[(a & b).area / (a | b).area >= 0.5 for b in predicted] for a in true]
    pairs = np.array(pairs, int).reshape(len(true), len(predicted))
    scores = object_scores([count(match(true, predicted))])
    assert scores["found"] == pairs[linear_sum_assignment(pairs, maximize=True)].sum()
    assert (scores["true"], scores["predicted"]) == (len(true), len(predicted))


def test_each_outcome():
    true = in_a_row([(0, 0, 10, 10)] * 5, 10)
    predicted = np.array(
        [shapely.box(0, 0, 9, 10), shapely.box(10, 0, 40, 10), shapely.box(0, 20, 5, 25)]
    )
    assert outcomes(true, predicted)[1].tolist() == ["found", "merged", "false"]
    scores = object_scores([count(match(true, predicted))])
    assert scores == pytest.approx(
        {"precision": 1 / 3, "recall": 0.2, "f1": 0.25, "true": 5, "predicted": 3}
        | {"found": 1, "merged": 3, "missed": 1, "false": 1}
    )


def test_polygons_score_the_same_in_longitude_and_latitude(tmp_path):
    """Small objects of whole pixels often have an IoU of just 0.5, which rounding must not tip."""
    rng, place = np.random.default_rng(0), moved(0, zoom=0.1)
    truth = np.kron(rng.random((24, 32)) < 0.2, np.ones((2, 2))).astype("uint8")
    write(tmp_path / "a.tif", noise(1), place=place)
    write(tmp_path / "label.tif", truth, place=place)
    mapped = write(tmp_path / "map.tif", np.roll(truth, 1, 0) & truth, place=place)
    classes, scenes = (
        ["a", {"name": "b", "objects": True}],
        [{"image": "a.tif", "label": "label.tif"}],
    )
    file = write_dataset(tmp_path, bands=["pan"], classes=classes, scenes=scenes)
    expected = rsseg_tf.evaluate(file, mapped, split="train")["objects"]
    rsseg_tf.vectorize(mapped, out := tmp_path / "o.geojson", classes=file)
    assert rsseg_tf.evaluate(file, mapped, split="train", objects=out)["objects"] == expected
