import json
import sys

import numpy as np
import pytest
import rasterio

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.inference.engines.choice import open_engine
from tests.support import finish, read, start


@pytest.fixture
def image(town):
    return rsseg_tf.load_dataset(town).split("test")[0].image[0]


def test_convolutions_keep_float32_unless_asked_and_the_map_says_which(run, image, tmp_path):
    found = {}
    for asked, used in (("auto", "float32"), ("float32",) * 2, ("int8",) * 2, ("bfloat16",) * 2):
        file, shares = tmp_path / f"{asked}.tif", tmp_path / f"{asked}-p.tif"
        rsseg_tf.predict(run, image, file, probabilities=shares, precision=asked)
        with rasterio.open(file) as raster:
            assert json.loads(raster.tags()["RSSEG_TF"])["precision"] == used
        found[asked] = read(shares)
    assert np.array_equal(found["auto"], full := found["float32"])
    for name in ("int8", "bfloat16"):
        assert np.mean(found[name].argmax(0) == full.argmax(0)) > 0.95
        assert np.abs(found[name] - full).max() > 1e-3


def test_a_map_says_float32_when_8_bits_could_not_be_made(run, image, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    open_engine.cache_clear()
    monkeypatch.setattr("rsseg_tf.inference.engines.choice.converted", full_disk)
    monkeypatch.setattr("rsseg_tf.inference.engines.precision.usual_precision", lambda _: "int8")
    rsseg_tf.predict(run, image, tmp_path / "m.tif")
    open_engine.cache_clear()
    with rasterio.open(tmp_path / "m.tif") as raster:
        assert json.loads(raster.tags()["RSSEG_TF"])["precision"] == "float32"


def test_a_map_in_another_precision_is_not_taken_for_done(run, image, tmp_path):
    rsseg_tf.predict(run, [image], tmp_path / "maps")
    with pytest.raises(InputError, match="--overwrite"):
        rsseg_tf.predict(run, [image], tmp_path / "maps", precision="int8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"precision": "int4"}, "did you mean 'int8'"),
        ({"precision": "int8", "engine": "tensorflow"}, "needs the onnx engine"),
    ],
)
def test_a_precision_that_cannot_be_had_is_refused(options, cause, run, image, tmp_path):
    with pytest.raises(InputError, match=cause):
        rsseg_tf.predict(run, image, tmp_path / "m.tif", **options)


def test_the_first_map_needs_no_tensorflow(run, image, tmp_path, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "empty"))
    code = "import sys, rsseg_tf as r; r.predict(*sys.argv[1:]); exit('tensorflow' in sys.modules)"
    program = [sys.executable, "-c", code]
    assert finish(start(run, image, tmp_path / "m.tif", program=program, fresh=True))[0] == 0
