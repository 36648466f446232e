import json
import shutil

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.saved.files import read_keras_metadata
from rsseg_tf.saved.keras_file import with_metadata
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.run.source_weights import transfer_weights
from rsseg_tf.training.step.train_step import TrainStep
from tests.support import TINY, as_flags, noise, patches, read, visible, write, write_dataset


def test_the_run_folder(run):
    assert visible(run) == [
        "checkpoints",
        "curves.png",
        "history.csv",
        "logs",
        "model.keras",
        "recipe.yaml",
        "run.json",
    ]
    history, record = pd.read_csv(run / "history.csv"), json.loads((run / "run.json").read_text())
    assert history.loss.tail(10).mean() < 0.6 * history.loss.head(5).mean()
    assert record["finished"] and record["scenes"] == {
        "train": ["train_1", "train_2", "train_3"],
        "val": ["val_1"],
    }
    assert record["model_step"] == history.step[history.val_mean_iou.idxmax()]
    assert rsseg_tf.load_recipe(run / "recipe.yaml").inputs.bands == ("nir", "red", "green")
    assert next((run / "logs").iterdir()).stat().st_size > 1000


def test_a_finished_run_is_left_alone_and_changes_are_refused(run, town, tmp_path, cli):
    copy = shutil.copytree(run, tmp_path / "run")
    data = shutil.copytree(town.parent, tmp_path / "town")
    command = ["train", data, "--recipe", run / "recipe.yaml", "--out", copy]
    status, _, errors = cli(*command, "--checkpoint-every", 7)
    assert status == 0 and "is finished" in errors
    status, _, errors = cli(*command, "--set", "optimizer.lr=1e-5")
    assert status == 2 and "optimizer.lr was 0.01, is 1e-05" in errors
    write(data / "image/train_1.tif", read(data / "image/train_1.tif") // 2, place=None)
    status, _, errors = cli(*command)
    assert status == 2 and "other data" in errors
    assert (copy / "model.keras").read_bytes() == (run / "model.keras").read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tile", 100], "112 x 112 would work"),
        (["--model", "unit"], "did you mean 'unet'"),
        (["--set", "model_options.widht=8"], "did you mean 'width'"),
        (["--set", "model_options.width=wide"], "model_options.width"),
        (["--set", "inputs.bands=[blue]"], "need blue"),
        (["--set", "accumulate=3"], "9 would"),
        (["--set", "loss.head_weights=[1,1,1]"], "2 head"),
        (["--recipe", "scratch", "--set", "pretrained=imagenet"], "no pretrained weights"),
        (["--recipe", "quik"], "did you mean 'quick'"),
    ],
)
def test_bad_settings_leave_no_folder(flags, message, town, tmp_path, cli):
    status, _, errors = cli("train", town, "--out", tmp_path / "run", *flags)
    assert status == 2 and message in errors and not list(tmp_path.iterdir())


def test_overwriting_keeps_the_earlier_run_until_the_new_one_is_whole(
    run, town, tmp_path, monkeypatch
):
    copy = shutil.copytree(run, tmp_path / "run")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(TrainStep, "__call__", lambda *_: 1 / 0)
        rsseg_tf.train(town, "quick", copy, overrides=TINY, overwrite=True)
    assert not (copy / "model.keras").exists() and visible(copy / "replaced") == visible(run)
    assert visible(rsseg_tf.train(town, "quick", copy, overrides=TINY)) == visible(run)


@pytest.mark.slow
def test_best_trains_and_maps_with_its_own_network_and_defaults(town, tmp_path):
    small = {"predict.window": 160, "model_options.encoder": "dinov2_small"}
    small |= {"model_options.taps": [1], "augment": {}}
    run = rsseg_tf.train(town, "best", tmp_path / "run", steps=2, tile=64, overrides=small)
    scene = rsseg_tf.load_dataset(town).split("test")[0]
    heights = {"dsm": scene.dsm, "ndsm": scene.ndsm, "engine": "tensorflow"}
    default, averaged = (
        read(rsseg_tf.predict(run, scene.image, tmp_path / f"{tta}.tif", tta=tta, **heights))
        for tta in (None, True)
    )
    assert rsseg_tf.load_model(run).count_params() > 7e6
    assert len(np.unique(default)) > 1 and (default == averaged).all()


def test_a_folder_with_other_files_is_not_used(town, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="not empty"):
        rsseg_tf.train(town, "quick", tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("bands", "dtype"), [pytest.param(1, "uint16", marks=pytest.mark.slow), (16, "float32")]
)
def test_odd_data_trains_and_predicts(bands, dtype, tmp_path):
    """Scenes smaller than a tile, nodata, a class that never occurs, and no validation split."""
    labels = patches(2, (24, 70))
    image = (noise(bands, labels.shape) + labels * 3000.0).astype(dtype)
    image[:, :3] = 0 if dtype == "uint16" else np.nan
    write(tmp_path / "i.tif", image, nodata=0)
    write(tmp_path / "l.tif", labels)
    scenes = [{"image": "i.tif", "label": "l.tif"}]
    file = write_dataset(
        tmp_path, bands=[f"b{i}" for i in range(bands)], classes=list("abc"), scenes=scenes
    )
    overrides = TINY | {"steps": 80, "loss.class_weights": "median_frequency"}
    run = rsseg_tf.train(file, "quick", tmp_path / "run", overrides=overrides)
    assert read_keras_metadata(run / "model.keras").means == pytest.approx(
        image[:, 3:].mean((1, 2)), rel=1e-5
    )
    predicted = read(
        rsseg_tf.predict(run, tmp_path / "i.tif", tmp_path / "map.tif", engine="tensorflow")
    )
    assert (predicted[:3] == 255).all() and (predicted == labels)[3:].mean() > 0.9


@pytest.mark.parametrize(
    "option",
    [{"precision": "mixed_float16", "xla": True}, {"precision": "mixed_bfloat16", "accumulate": 2}],
)
def test_mixed_precision_learns_and_saves_float32(option, town, tmp_path):
    run = rsseg_tf.train(town, "quick", tmp_path / "run", overrides=TINY | {"steps": 30} | option)
    loss = pd.read_csv(run / "history.csv").loss
    assert loss.tail(5).mean() < 0.85 * loss.head(3).mean()
    assert {layer.compute_dtype for layer in rsseg_tf.load_model(run).layers[-1].layers} == {
        "float32"
    }


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (None, "loss is nan at step 4"),
        (tf.errors.ResourceExhaustedError(None, None, "OOM"), "Lower --batch-size"),
    ],
)
def test_failures_keep_the_last_good_state(failure, message, town, tmp_path, cli, monkeypatch):
    real, calls = TrainStep.__call__, []

    def step(self, batch, *rest):
        calls.append(batch)
        if len(calls) == 4 and failure:
            raise failure
        return real(self, (batch[0] * (np.nan if len(calls) == 4 else 1), batch[1]), *rest)

    monkeypatch.setattr(TrainStep, "__call__", step)
    status, _, errors = cli(
        "train", town, "--out", tmp_path, "--checkpoint-every", 1, *as_flags(TINY)
    )
    assert status == 1 and message in errors and not (tmp_path / "model.keras").exists()
    with np.load(max((tmp_path / "checkpoints").glob("*.npz"))) as kept:
        assert all(np.isfinite(kept[name]).all() for name in kept.files)
    assert visible(tmp_path / "checkpoints")[-1] == "step-0000000003.npz"
    assert "not finished" in cli("predict", tmp_path, town, "--out", tmp_path / "maps")[2]


def test_fine_tuning_matches_bands_and_classes_by_name(run, town, tmp_path):
    scene = rsseg_tf.load_dataset(town).scenes["test_1"]
    pixels, labels = read(scene.image[0]), read(scene.label)
    write(tmp_path / "i.tif", np.concatenate([noise(1, labels.shape), pixels[::-1]]))
    write(tmp_path / "l.tif", np.array([2, 1, 2, 0, 2, 2], "uint8")[labels])
    scenes = [{"image": "i.tif", "label": "l.tif"}]
    file = write_dataset(
        tmp_path,
        bands=["blue", "green", "red", "nir"],
        classes=["tree", "building", "rest"],
        scenes=scenes,
    )
    overrides = {"tile": 32, "optimizer.lr": 1e-12}
    plan = make_plan(
        rsseg_tf.load_dataset(file), rsseg_tf.load_recipe("quick", overrides | {"fine_tune": run})
    )
    transfer_weights(plan.network, plan.metadata, str(run))
    new = with_metadata(plan.network, plan.metadata)(
        np.moveaxis(read(tmp_path / "i.tif"), 0, -1)[None].astype("float32")
    )
    old = rsseg_tf.load_model(run)(np.moveaxis(pixels, 0, -1)[None].astype("float32")).numpy()
    np.testing.assert_allclose(new.numpy()[..., :2], old[..., [3, 1]], atol=1e-4)

    tuned = rsseg_tf.train(
        file, "quick", tmp_path / "run", steps=2, fine_tune=run, overrides=overrides
    )
    kernels = [
        rsseg_tf.load_model(r).layers[-1].get_layer("down1").kernel.numpy() for r in (run, tuned)
    ]
    np.testing.assert_allclose(*kernels, atol=1e-6)


def test_pretrained_weights_see_raw_colours_through_the_saved_model(town, tmp_path):
    import keras

    reference = keras.applications.VGG16(weights=None, include_top=False)
    reference.save_weights(tmp_path / "vgg.weights.h5")
    overrides = {
        "pretrained": tmp_path / "vgg.weights.h5",
        "optimizer.lr": 1e-12,
        "validation_pixels": 1,
    }
    run = rsseg_tf.train(
        town, "fsn", tmp_path / "run", steps=1, tile=32, batch_size=1, overrides=overrides
    )
    _, normalise, network = rsseg_tf.load_model(run).layers
    x = np.moveaxis(noise(5, (32, 32), "float32"), 0, -1)[None]
    ours = keras.Model(network.input, network.get_layer("Pool5").output)(normalise(x))
    expected = reference(keras.applications.vgg16.preprocess_input(x[..., :3].copy()))
    np.testing.assert_allclose(ours, expected, atol=1e-3 * np.max(expected))
    shutil.rmtree(run)


@pytest.mark.parametrize("flags", [["--model", "unet"], ["--set", "model=unet"]])
def test_fine_tuning_into_another_network_is_refused(flags, run, town, tmp_path, cli):
    status, _, errors = cli("train", town, "--fine-tune", run, "--out", tmp_path / "run", *flags)
    assert status == 2 and "is a compact_unet, not a unet" in errors
    assert not list(tmp_path.iterdir())
