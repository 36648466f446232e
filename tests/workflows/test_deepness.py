import json

import numpy as np
import pytest
from scipy.special import softmax

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.saved.onnx_form.runtime import load_runtime


def saved(path, bands, mean=120, heights=()):
    count = len(bands) + len(heights)
    network = models.compact_unet(2, count, height_channels=len(heights), width=4, units=(0, 0))
    spread = {"mean": [mean] * count, "std": [mean / 3] * count}
    return rsseg_tf.save_model(
        network, path, bands=bands, heights=heights, classes="ab", tile=32, **spread
    )


def run_as_they_do(file, picture):
    session = load_runtime().InferenceSession(file)
    (entry,), (exit_,) = session.get_inputs(), session.get_outputs()
    assert entry.shape == [1, 3, *picture.shape[:2]] and exit_.shape[2:] == entry.shape[2:]
    said = {
        key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()
    }
    (result,) = session.run(None, {entry.name: np.moveaxis(picture, -1, 0)[None] / np.float32(255)})
    return np.moveaxis(result[0], 0, -1), said


def test_the_file_gives_our_probabilities_and_says_what_it_is(run, tmp_path, cli):
    assert cli("export", run, "--for", "deepness", "--out", tmp_path / "m.onnx")[0] == 0
    picture = np.random.default_rng(0).integers(0, 256, (64, 64, 3), "uint8")
    found, said = run_as_they_do(tmp_path / "m.onnx", picture)
    np.testing.assert_allclose(
        found, rsseg_tf.predict(run, picture, probabilities=True)[1], atol=1e-3
    )
    assert (said["model_type"], said["tiles_size"], said["tiles_overlap"]) == ("Segmentor", 64, 25)
    assert said["class_names"]["1"] == "building" and said["resolution"] == pytest.approx(
        25, rel=0.06
    )


def test_colours_are_taken_as_red_green_and_blue_whatever_the_models_order(tmp_path, capsys):
    model = saved(tmp_path / "m.keras", ["blue", "red", "green"])
    picture = np.random.default_rng(0).integers(0, 256, (32, 32, 3), "uint8")
    found, said = run_as_they_do(
        rsseg_tf.export(model, tmp_path / "m.onnx", for_tool="deepness"), picture
    )
    expected = softmax(
        rsseg_tf.load_model(model)(picture[None, ..., [2, 0, 1]].astype("float32"))[0], -1
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "resolution" not in said and "has no pixel size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bands": list("abc"), "heights": ["ndsm"]}, "no height, and it needs ndsm"),
        ({"bands": ["pan"]}, "three bands, and it needs pan"),
        ({"bands": list("abc"), "mean": 3000}, "8-bit values"),
        ({"bands": list("abc"), "mean": 0.4}, "8-bit values"),
    ],
)
def test_what_they_cannot_feed_is_refused(options, cause, tmp_path):
    with pytest.raises(rsseg_tf.InputError, match=rf"m\.keras: .*{cause}"):
        rsseg_tf.export(
            saved(tmp_path / "m.keras", **options), tmp_path / "m.onnx", for_tool="deepness"
        )
    assert not (tmp_path / "m.onnx").exists()
