"""The saved model is the map that `teach` made, and other commands take it."""

import shutil
import sys

import numpy as np
import pytest
import shapely

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.saved.files import read_metadata
from tests.labelling import as_trained, polygons
from tests.support import TINY, read, write, write_in_town
from tests.teaching.conftest import SPOTS, land, mark, picture


@pytest.fixture(params=[(1,), pytest.param((4, 8, 12), marks=pytest.mark.slow)])
def dinov2(request, monkeypatch):
    monkeypatch.setitem(sys.modules, "tf2onnx", None)  # which no taught model needs
    monkeypatch.setattr("rsseg_tf.teaching.features.extractor.TAPS", request.param)


def test_the_model_of_any_round_maps_as_teach_did(dinov2, image, samples, tmp_path):
    run = rsseg_tf.teach(image, mark(samples, SPOTS[:6]), tmp_path / "run")
    rsseg_tf.teach(image, mark(samples), run)
    assert np.mean((taught := read(run / "map.tif")) == land()) > 0.9
    exported = rsseg_tf.export(shutil.copy(run / "model.keras", tmp_path), tmp_path / "m.onnx")
    assert read_metadata(exported).has_attention
    assert np.mean(read(rsseg_tf.predict(exported, image, tmp_path / "p.tif")) == taught) > 0.999


def in_town(file, spots, names):
    """Points at the town's pixel size, which is half that of `polygons`."""
    return polygons(file, shapely.points((np.array(spots) + 0.5) / 2), names, field="class")


def test_corrections_add_a_class_and_leave_other_imagery_as_it_was(dinov2, run, town, tmp_path):
    dataset = rsseg_tf.load_dataset(town)
    old, other = dataset.split("test")
    pixels = as_trained(dataset, old.id)[0].copy()
    pools = np.zeros(pixels.shape[1:], bool)
    pools[20:50, 20:50] = pools[100:130, 90:120] = True
    pixels[:, pools] = np.array([250, 20, 240], "uint8")[:, None]
    image = write_in_town(tmp_path / "new.tif", pixels)
    samples = in_town(tmp_path / "s.gpkg", [(35, 35), (25, 42)], ["pool"] * 2)
    first = rsseg_tf.teach(image, samples, tmp_path / "first", from_model=run)
    assert read_metadata(first / "model.keras").table.names == [*dataset.table.names, "pool"]
    taught, before = read(first / "map.tif"), rsseg_tf.predict(run, np.moveaxis(pixels, 0, -1))
    assert np.mean(taught[pools] == len(dataset.table)) > 0.8
    assert np.mean(taught[~pools] == before[~pools]) > 0.9
    assert np.mean(rsseg_tf.predict(first, np.moveaxis(pixels, 0, -1)) == taught) > 0.998
    elsewhere = np.moveaxis(as_trained(dataset, other.id)[0], 0, -1)
    assert np.mean(rsseg_tf.predict(first, elsewhere) == rsseg_tf.predict(run, elsewhere)) > 0.97
    slip = in_town(tmp_path / "slip.gpkg", [(35, 35)] * 3, ["biulding"] * 3)
    with pytest.raises(InputError, match="looks like a slip for 'building'"):
        rsseg_tf.teach(image, slip, first, from_model=run)


@pytest.mark.slow
def test_a_taught_model_is_taught_further_without_a_second_encoder(image, samples, tmp_path):
    first = rsseg_tf.teach(image, mark(samples, SPOTS[:6]), tmp_path / "first")
    for spots in (SPOTS[6:7], SPOTS[6:]):
        second = rsseg_tf.teach(image, mark(samples, spots), tmp_path / "next", from_model=first)
    assert np.mean((taught := read(second / "map.tif")) == land()) > 0.9
    assert (second / "model.keras").stat().st_size < 1.1 * (first / "model.keras").stat().st_size
    assert np.mean(read(rsseg_tf.predict(second, image, tmp_path / "p.tif")) == taught) > 0.995


@pytest.mark.slow
def test_every_command_for_models_takes_it(image, samples, tmp_path):
    run = rsseg_tf.teach(image, samples, tmp_path / "run")
    dataset = rsseg_tf.init(image, write(tmp_path / "truth.tif", land()), tmp_path / "d.yaml")
    rsseg_tf.export(run, tmp_path / "deepness.onnx", for_tool="deepness")
    small = {key: TINY[key] for key in ("model_options", "batch_size", "optimizer.lr")}
    for model in (
        rsseg_tf.export(run, tmp_path / "int8.onnx", int8=dataset),
        rsseg_tf.distil(
            run, image, tmp_path / "student", steps=150, overrides=small | {"tile": 64}
        ),
    ):
        labels = rsseg_tf.predict(model, np.moveaxis(picture(land()), 0, -1), refine="crf")
        assert np.mean(labels == land()) > 0.9
    with pytest.raises(InputError, match="has nothing to fine-tune"):
        rsseg_tf.train(dataset, "quick", tmp_path / "tuned", overrides={"fine_tune": str(run)})
