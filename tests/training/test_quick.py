"""`quick` on the first block of DINOv2, and a student of it."""

import json
import shutil

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy.special import softmax

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.support.kernels import has_fast_int8
from rsseg_tf.training.bank.features import decoder_of
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.step.train_step import TrainStep, precision_policy
from tests.support import as_flags, read, write_dataset, write_in_town
from tests.workflows.test_deepness import run_as_they_do

SMALL = {"model_options": {"width": 8, "units": [1, 0, 0]}, "augment": {}, "loss.head_weights": [1]}
SETTINGS = SMALL | {
    "model_options.taps": [1],
    "pixel_size": "native",
    "tile": 48,
    "batch_size": 6,
    "steps": 120,
    "checkpoint_every": 110,
    "predict": {"window": 96, "margin": 16},
}


def estate(seed, shape=(160, 160)):
    """Return synthetic red roofs of several sizes on grainy green, and their labels."""
    rng, labels = np.random.default_rng(seed), np.zeros(shape, "uint8")
    for cell in Box(0, 0, *shape).blocks(40):
        top, left, height, width = *(cell[:2] + rng.integers(2, 10, 2)), *rng.integers(16, 28, 2)
        labels[top : top + height, left : left + width] = 1
    colours = np.array([[70, 120, 60], [170, 80, 70]])[labels] + rng.integers(-30, 30, (*shape, 3))
    return np.uint8(colours), labels


@pytest.fixture(scope="module")
def houses(tmp_path_factory):
    folder = tmp_path_factory.mktemp("houses")
    for seed in range(3):
        picture, labels = estate(seed)
        write_in_town(folder / f"i{seed}.tif", np.moveaxis(picture, -1, 0))
        write_in_town(folder / f"l{seed}.tif", labels)
    return write_dataset(
        folder,
        bands=["red", "green", "blue"],
        classes=["other", {"name": "house", "objects": True}],
        scenes=[{"image": "i{n}.tif", "label": "l{n}.tif"}],
        splits={"train": "0", "val": "1", "test": "2"},
        silence=["nothing-left"],  # the three estates are written at one place
    )


@pytest.fixture(scope="module")
def quick(houses, tmp_path_factory):
    return rsseg_tf.train(houses, "quick", tmp_path_factory.mktemp("quick"), overrides=SETTINGS)


@pytest.fixture(scope="module")
def ortho(tmp_path_factory):
    return write_in_town(
        tmp_path_factory.mktemp("o") / "o.tif", np.moveaxis(estate(9, (330, 400))[0], -1, 0)
    )


def test_it_learns_and_records_its_weights(quick, houses, tmp_path):
    record = json.loads((quick / "run.json").read_text())
    assert record["pretrained"]["source"] == "hf://facebook/dinov2-small"
    assert "fallback" not in record and read_metadata(model_file(quick)).has_attention
    rsseg_tf.predict(quick, houses, tmp_path, engine="onnx", objects=tmp_path / "o.gpkg")
    scores = rsseg_tf.evaluate(houses, tmp_path, objects=tmp_path / "o.gpkg")
    assert scores["full"]["mean_iou"] > 0.85 and scores["objects"]["house"]["f1"] > 0.9


def test_the_shipped_network_trains_on_all_its_taps(houses, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.training.job.convert_ahead", lambda *_: None)
    short = {"tile": 32, "steps": 8, "augment": {}, "predict.window": 32, "validation_pixels": 1}
    run = rsseg_tf.train(houses, "quick", tmp_path, overrides=short)
    metadata, losses = read_metadata(model_file(run)), pd.read_csv(run / "history.csv").loss
    assert (metadata.model, metadata.model_options["encoder"]) == ("dino_unet", "dinov2_small")
    assert not metadata.model_options["taps"] and losses[-2:].mean() < losses[:2].mean()


def test_a_cpu_runs_dinov2_in_8_bits_unless_told_otherwise(quick, ortho, tmp_path):
    shares = {}
    for precision in ("auto", "int8", "float32"):
        file = tmp_path / f"{precision}.tif"
        options = {"probabilities": file, "precision": precision, "overwrite": True}
        rsseg_tf.predict(quick, ortho, tmp_path / "map.tif", **options)
        shares[precision] = read(file)
    assert np.array_equal(shares["auto"], shares["int8" if has_fast_int8() else "float32"])
    assert 1e-4 < np.abs(shares["int8"] - shares["float32"]).max() < 0.2
    record = json.loads((quick / "run.json").read_text())
    assert record.get("encoder_in_8_bits", False) == has_fast_int8()


def test_it_resumes_exactly_and_without_the_weights(quick, houses, tmp_path, monkeypatch):
    stopped = shutil.copytree(quick, tmp_path / "run")
    for path in (stopped / "model.keras", max(stopped.glob("checkpoints/*.npz"))):
        path.unlink()
    monkeypatch.delattr("rsseg_tf.published.files.hub_file")
    rsseg_tf.train(houses, "quick", stopped, overrides=SETTINGS)
    ours, whole = (np.load(max(run.glob("checkpoints/*.npz"))) for run in (stopped, quick))
    assert all(np.array_equal(ours[name], whole[name]) for name in whole.files[1:])


@pytest.mark.parametrize(
    "changes", [{}, {"recompute": True, "precision": "mixed_bfloat16"}], ids=str
)
def test_kept_features_give_the_gradients_of_the_whole_network(changes):
    recipe, rng = rsseg_tf.load_recipe("quick", changes), np.random.default_rng(0)
    with precision_policy(recipe):
        network = models.dino_unet(
            2, 4, weights="published", taps=[1], width=4, units=(0, 0, 0), dropout=0
        )
    images = np.float32(rng.uniform(0, 255, (2, 32, 32, 4)))
    labels, loss = np.uint8(images[..., 0] > 127), StepLoss([1], [1], np.ones(2))
    features = keras.Model(network.input, network.get_layer("dino_grid").output)(images)
    found = []
    for trainable, batch in (
        (None, (images, labels)),
        (decoder_of(network), ((images, features.numpy()), labels)),
    ):
        strategy = tf.distribute.get_strategy()
        step = TrainStep(strategy, network, tf.identity, loss, recipe, trainable=trainable)
        found.append(step._add_part(tf.nest.map_structure(tf.constant, batch), 0, None)[1])
    for plain, kept in zip(*found, strict=True):
        np.testing.assert_allclose(kept, plain, atol=1e-5)


def test_a_map_does_not_depend_on_how_the_work_was_split(quick, ortho, tmp_path, monkeypatch):
    def probabilities(name, **options):
        rsseg_tf.predict(quick, ortho, tmp_path / "m.tif", probabilities=tmp_path / name, **options)
        return read(tmp_path / name)

    whole = probabilities("whole.tif")
    part = probabilities("part.tif", area=(500_030, 5_799_930, 500_071, 5_799_975), overwrite=True)
    np.testing.assert_array_equal(part[:, 100:280, 120:284], whole[:, 100:280, 120:284])
    monkeypatch.setattr("rsseg_tf.inference.predictor.block_side", lambda *_: 64)
    monkeypatch.setattr("rsseg_tf.inference.predictor.PANEL_VALUES", 1)
    np.testing.assert_array_equal(probabilities("panels.tif", overwrite=True), whole)


def test_deepness_gets_the_models_own_window_and_8_bits_do_little_harm(quick, houses, tmp_path):
    file = rsseg_tf.export(quick, tmp_path / "m.onnx", int8=houses, for_tool="deepness")
    picture = estate(5, (96, 96))[0]
    found, said = run_as_they_do(file, picture)
    assert (found.argmax(-1) == rsseg_tf.predict(quick, picture)).mean() > 0.95
    assert (
        said["tiles_size"] == 96 and file.stat().st_size < model_file(quick).stat().st_size * 0.65
    )


def test_predict_says_how_long_it_takes_and_mentions_distil(
    quick, run, ortho, tmp_path, cli, monkeypatch
):
    assert "distil" not in cli("predict", quick, ortho, "--out", tmp_path / "a.tif")[2]
    for name in ("SETTLED", "WORTH_TELLING", "WORTH_DISTILLING"):
        monkeypatch.setattr(f"rsseg_tf.inference.speed.{name}", 0)
    slow, fast = (
        cli("predict", model, ortho, "--out", tmp_path / f"{model.name}.tif")[2]
        for model in (quick, run)
    )
    assert "`rsseg-tf distil`" in slow and "distil" not in fast and "at this rate" in fast


def test_a_student_maps_like_its_teacher_and_resumes(quick, ortho, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("rsseg_tf.inference.speed.TRIAL_SECONDS", 0.01)
    flags = as_flags(SMALL | {"steps": 100, "checkpoint_every": 95, "pretrained": "none"})
    command = ("distil", quick, ortho, "--out", student := tmp_path / "student", *flags)
    status, _, errors = cli(*command)
    said = json.loads((student / "run.json").read_text())["student"]
    assert status == 0 and f"{said['agreement']:.1%} of the pixels" in errors
    assert said["agreement"] > 0.93 and said["pixels_per_second"] > 0 and "as fast" in errors
    ours, theirs = (read_metadata(model_file(model)) for model in (student, quick))
    assert ours.model == "lite_unet" and ours.rim > 0
    for key in ("table", "rim", "smallest", "pixel_size", "band_names"):
        assert getattr(ours, key) == getattr(theirs, key)

    picture = np.float32([estate(3, (96, 96))[0]])
    (classes, rims), (taught, true_rims) = (
        rsseg_tf.load_model(m)(picture) for m in (student, quick)
    )
    assert np.abs(softmax(classes, -1) - softmax(taught, -1)).sum(-1).mean() < 0.15
    inside = np.argmax(taught, -1) == 1
    assert np.corrcoef(rims.numpy()[inside, 0], true_rims.numpy()[inside, 0])[0, 1] > 0.5

    whole = dict(np.load(last := max(student.glob("checkpoints/*.npz"))))
    last.unlink()
    (student / "model.keras").unlink()
    assert "resuming from step 95" in cli(*command)[2]
    assert all(np.array_equal(np.load(last)[name], whole[name]) for name in list(whole)[1:])
    assert "other data" in cli(*command, "--area", "500000,5799930,500070,5800000")[2]
