import json
import sys
from functools import partial

import numpy as np
from PIL import Image

import rsseg_tf
from rsseg_tf.datasets.synthetic import write_town


def on_one_block(*arguments, overrides, **options):
    smaller = {"model_options.taps": [1], "augment.mosaic": 0}
    return rsseg_tf.train(*arguments, overrides=overrides | smaller, **options)


def test_demo_without_the_crf_extra(tmp_path, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pydensecrf", None)
    monkeypatch.setattr("rsseg_tf.workflows.demo.write_town", partial(write_town, side=256))
    monkeypatch.setattr("rsseg_tf.workflows.demo.train", on_one_block)
    status, output, errors = cli("demo", "--out", tmp_path / "demo", "--steps", 60)
    assert status == 0 and "synthetic" in output and "pip install pydensecrf2" in errors
    assert (
        json.loads((tmp_path / "demo/scores.json").read_text())["full"]["overall_accuracy"] > 0.75
    )
    assert np.asarray(Image.open(tmp_path / "demo/demo.png")).std() > 30
    assert cli("demo", "--out", tmp_path)[0] == 2

    monkeypatch.setattr("rsseg_tf.workflows.demo._run", lambda *_: {"ran": True})
    (tmp_path / "demo/mine.gpkg").touch()
    assert rsseg_tf.demo(tmp_path / "demo") == {"ran": True}
    for name in ("map.tif", "town/label/train_1.tif"):
        (tmp_path / "demo" / name).write_text("edited")
        status, _, errors = cli("demo", "--out", tmp_path / "demo")
        assert status == 2 and name in errors


def test_doctor(cli, monkeypatch):
    status, output, _ = cli("doctor")
    assert status == 0 and "trained one convolution step" in output

    def broken(*args, **kwargs):
        raise RuntimeError("no kernel image")

    monkeypatch.setattr("tensorflow.nn.conv2d", broken)
    status, output, _ = cli("doctor")
    assert status == 1 and "no kernel image" in output
