import pytest

import rsseg_tf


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
