import zipfile

import numpy as np
import pytest
import tensorflow as tf

import rsseg_tf
from rsseg_tf import InputError, models
from tests.support import (
    noise,
)


@pytest.mark.parametrize(
    "change",
    [
        ('"class_name": "Add"', '"class_name": "Lambda"'),
        ('"module": "keras.layers"', '"module": "os"'),
    ],
)
def test_a_model_that_could_run_code_is_not_loaded(change, run, tmp_path):
    with (
        zipfile.ZipFile(run / "model.keras") as good,
        zipfile.ZipFile(tmp_path / "m.keras", "w") as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(*(text.encode() for text in change)))
    with pytest.raises(InputError, match="could run code"):
        rsseg_tf.load_model(tmp_path / "m.keras")


def test_a_network_from_plain_keras_can_be_saved_for_predict(tmp_path):
    network = models.compact_unet(2, 2, size=32, width=8)
    options = {
        "bands": ["a", "b"],
        "classes": ["x", "y"],
        "tile": 32,
        "mean": [100, 120],
        "std": [50, 60],
    }
    file = rsseg_tf.save_model(network, tmp_path / "own.keras", **options)
    image = np.moveaxis(noise(2, (32, 32)), 0, -1)
    _, probabilities = rsseg_tf.predict(file, image, probabilities=True, engine="tensorflow")
    expected = tf.nn.softmax(network((image[None] - np.array([100, 120])) / [50, 60]))[0]
    np.testing.assert_allclose(probabilities, expected, atol=1e-5)
    with pytest.raises(InputError, match="32 would work"):
        rsseg_tf.predict(file, image, window=64)
