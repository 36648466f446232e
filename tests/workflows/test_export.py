import sys

import keras
import numpy as np
import onnx
import pytest

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.inference.engines.runtimes import onnx_engine, tensorflow_engine
from rsseg_tf.models.layers.inputs import Normalise
from rsseg_tf.saved.files import read_metadata
from rsseg_tf.saved.onnx_form import conversion
from rsseg_tf.saved.onnx_form.session import onnx_session
from tests.models.test_contract import small_options

# Between them, these hold every kind of layer that the networks have.
IN_CI = ("dual_path", "subpixel_spp", "enet")


@pytest.mark.parametrize(
    "name", [n if n in IN_CI else pytest.param(n, marks=pytest.mark.slow) for n in models.names()]
)
def test_every_engine_equals_keras(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    keras.utils.set_random_seed(0)
    network = models.build(name, 3, 4, height_channels=1, **small_options(name))
    metadata = {
        "bands": list("abc"),
        "heights": ["ndsm"],
        "classes": "xyz",
        "mean": [9] * 4,
        "std": [3] * 4,
    }
    file = rsseg_tf.save_model(network, tmp_path / "m.keras", tile=64, **metadata)
    x = np.random.default_rng(0).normal(9, 3, (1, 64, 64, 4)).astype("float32")
    expected = network((x - 9) / 3).numpy()
    exported = rsseg_tf.export(file, tmp_path / "m.onnx")
    for engine, given in (
        (onnx_engine(exported, 64), x),
        (tensorflow_engine(network, 64), (x - 9) / 3),
    ):
        assert np.quantile(np.abs(engine.run(given) - expected), 0.99) < 1e-4 * np.ptp(expected)
    file.unlink()
    exported.unlink()


def test_upsampling_is_exported_by_its_factor(run, tmp_path):
    graph = onnx.load(rsseg_tf.export(run, tmp_path / "m.onnx")).graph
    constants = {value.name: onnx.numpy_helper.to_array(value) for value in graph.initializer}
    scales = [constants[node.input[2]].tolist() for node in graph.node if node.op_type == "Resize"]
    assert len(scales) >= 3 and all(own == [1, 1, 2, 2] for own in scales)
    assert "Shape" not in {node.op_type for node in graph.node}


def test_int8_maps_much_as_float_does(run, town, tmp_path):
    files = [run, rsseg_tf.export(run, tmp_path / "m.onnx", int8=town)]
    image = np.moveaxis(generate_town(5, (128, 128)).image, 0, -1)
    full, small = (rsseg_tf.predict(model, image, probabilities=True) for model in files)
    assert (full[0] == small[0]).mean() > 0.95 and np.abs(full[1] - small[1]).max() > 1e-3


def test_an_export_that_differs_is_not_kept(run, tmp_path, monkeypatch):
    def skewed(*arguments):
        return lambda x: onnx_session(*arguments)(x) * 1.05

    monkeypatch.setattr(conversion, "onnx_session", skewed)
    with pytest.raises(RunError, match="differs from Keras"):
        rsseg_tf.export(run, tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_the_export_is_checked_on_the_cpu(run, tmp_path, monkeypatch):
    from tensorflow.python.eager import context

    real, scopes = Normalise.call, []

    def call(layer, x):
        scopes.append(context.context().device_name)
        return real(layer, x)

    monkeypatch.setattr(Normalise, "call", call)
    rsseg_tf.export(run, tmp_path / "m.onnx")
    assert scopes and all("CPU" in scope for scope in scopes)


def test_an_onnx_file_that_is_cut_off_or_foreign_is_refused(run, tmp_path):
    file = rsseg_tf.export(run, tmp_path / "m.onnx")
    assert read_metadata(file) == read_metadata(run / "model.keras")
    whole, foreign = file.read_bytes(), onnx.load(file)
    onnx.helper.set_model_props(foreign, {"author": "", "": "nobody"})
    for content, cause in (
        (whole[: len(whole) // 2], "not a whole ONNX file"),
        (b"<html>Not found</html>", "not a whole ONNX file"),
        (foreign.SerializeToString(), "has no band names"),
    ):
        file.write_bytes(content)
        with pytest.raises(InputError, match=f"m.onnx: {cause}"):
            read_metadata(file)
