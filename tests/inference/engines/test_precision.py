import json
import re
import sys

import keras
import numpy as np
import onnx
import pytest
import rasterio

import rsseg_tf
from rsseg_tf import InputError, models
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.inference.engines.model_file import open_model
from rsseg_tf.saved.onnx_form import quantization
from rsseg_tf.saved.onnx_form.conversion import onnx_of
from rsseg_tf.saved.onnx_form.session import onnx_session
from tests.support import finish, read, start, write_in_town


@pytest.fixture
def image(town):
    return rsseg_tf.load_dataset(town).split("test")[0].image[0]


@pytest.fixture(scope="module")
def exported(run, town, tmp_path_factory):
    return rsseg_tf.export(run, tmp_path_factory.mktemp("int8") / "m.onnx", int8=town)


def tag(file):
    with rasterio.open(file) as raster:
        return json.loads(raster.tags()["RSSEG_TF"])["precision"]


def kernels(model):
    arrays = map(onnx.numpy_helper.to_array, model.graph.initializer)
    return [own.astype(int) for own in arrays if own.dtype == np.int8]


@pytest.fixture(scope="module")
def dinov2():
    """Its first four blocks."""
    network = models.dino_unet(2, weights="published", taps=[4], width=4, units=(0, 0, 0))
    return keras.Model(network.input, network.get_layer("dino_grid").output)


def test_two_products_fit_into_16_bits_as_they_must_without_vnni(exported, dinov2):
    blocks = kernels(onnx.load_from_string(onnx_of(dinov2, "int8")))
    pairs = [np.abs(own[1:] + own[:-1]).max() for own in blocks]
    alike = [2 * np.abs(own).max() for own in kernels(onnx.load(exported))]
    assert all(2**14 < 255 * max(sums) < 2**15 for sums in (pairs, alike))


def test_smoothing_its_channels_brings_dinov2_nearer_to_float32(dinov2, monkeypatch):
    image = np.float32(np.moveaxis(generate_town(0, (256, 256)).image, 0, -1)[None])

    def features(precision):
        return onnx_session(onnx_of(dinov2, precision), 1, None)(image)

    exact, smoothed = features("float32"), features("int8")
    monkeypatch.setattr(quantization, "_smoothing", lambda seen, _: np.ones_like(seen[0]))
    plain = np.linalg.norm(features("int8") - exact)
    assert 0 < np.linalg.norm(smoothed - exact) < 0.85 * plain < 0.1 * np.linalg.norm(exact)


def test_each_scene_is_calibrated_on_itself_and_told_its_own_agreement(
    run, image, tmp_path, capsys
):
    dull = write_in_town(tmp_path / "dull.tif", np.full((3, 90, 90), 110, "uint8"))
    scene = write_in_town(tmp_path / "scene.tif", read(image)[:, :64, :64])
    alone = rsseg_tf.predict(run, scene, tmp_path / "alone.tif", precision="int8")
    exact = rsseg_tf.predict(run, scene, tmp_path / "exact.tif", window=256)
    capsys.readouterr()
    maps = rsseg_tf.predict(run, [dull, scene], tmp_path / "maps", precision="int8")
    stated = float(re.search(r"scene.tif: the 8-bit.* on ([\d.]+)%", capsys.readouterr().err)[1])
    np.testing.assert_array_equal(read(maps[1]), read(alone))
    assert tag(maps[1]) == "int8"
    wide = rsseg_tf.predict(run, scene, tmp_path / "wide.tif", window=256, precision="int8")
    assert stated == pytest.approx(100 * np.mean(read(wide) == read(exact)), abs=0.01)


def test_a_scene_that_8_bits_would_spoil_is_mapped_in_float32(run, image, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.inference.engines.calibration.agreement", lambda *_: 0.94)
    for _ in range(2):  # the second time, it is known as done
        (made,) = rsseg_tf.predict(run, [image], tmp_path / "maps", precision="int8")
    assert tag(made) == "float32"
    np.testing.assert_array_equal(
        read(made), read(rsseg_tf.predict(run, image, tmp_path / "m.tif"))
    )


def test_a_file_in_8_bits_runs_as_it_is_and_the_map_says_so(exported, image, tmp_path):
    maps = [
        rsseg_tf.predict(exported, image, tmp_path / f"{name}.tif", precision=name)
        for name in ("auto", "int8")
    ]
    assert [*map(tag, maps)] == ["int8"] * 2 and np.array_equal(*map(read, maps))
    with pytest.raises(InputError, match="has 8 bits"):
        rsseg_tf.predict(exported, image, tmp_path / "m.tif", precision="float32")


@pytest.mark.parametrize("damage", ["a weight", "cut short", "empty"])
def test_a_damaged_conversion_is_made_again(damage, run, image, tmp_path, monkeypatch):
    def probabilities():
        open_model.cache_clear()
        return rsseg_tf.predict(run, np.moveaxis(read(image), 0, -1), probabilities=True)[1]

    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path))
    before, (file,) = probabilities(), tmp_path.glob("onnx/*.onnx")
    content = bytearray(whole := file.read_bytes())
    kernel = max((own.raw_data for own in onnx.load(file).graph.initializer), key=len)
    content[content.index(kernel) + 3] ^= 0x40
    file.write_bytes({"a weight": content, "cut short": whole[:-10], "empty": b""}[damage])
    assert np.array_equal(probabilities(), before) and file.read_bytes() == whole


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

    open_model.cache_clear()
    monkeypatch.setattr("rsseg_tf.inference.engines.choice.converted", full_disk)
    monkeypatch.setattr("rsseg_tf.inference.engines.choice.usual_precision", lambda _: "int8")
    rsseg_tf.predict(run, image, tmp_path / "m.tif")
    open_model.cache_clear()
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


FIRST_MAP = """
import os, sys, rsseg_tf
def check(event, arguments):
    if event == "import" and arguments[0].startswith("onnxruntime"):
        assert os.environ.get("ORT_DISABLE_TELEMETRY") == "1"
sys.addaudithook(check)
rsseg_tf.predict(*sys.argv[1:], precision="int8")
rsseg_tf.predict(*sys.argv[1:], overwrite=True)
assert "onnxruntime.quantization" in sys.modules and "tensorflow" not in sys.modules
"""


def test_the_first_map_needs_no_tensorflow_and_no_telemetry(run, image, tmp_path, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "empty"))
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    program = [sys.executable, "-c", FIRST_MAP]
    status, errors = finish(start(run, image, tmp_path / "m.tif", program=program, fresh=True))
    assert status == 0, errors
