"""A bank's crops, and its features in the cache."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

import rsseg_tf
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.training.bank.crops import Crops
from rsseg_tf.training.bank.features import FrozenEncoder
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.trainer import Trainer
from tests.support import noise, patches, write, write_dataset

SETTINGS = {
    "model_options": {"width": 4, "units": [0, 0, 0], "taps": [1]},
    "pixel_size": "native",
    "tile": 64,
    "bank": {"crop": 32, "passes": 4},
    "batch_size": 4,
    "steps": 3,
    "augment": {"quarter_turns": True, "mosaic": 1, "mosaic_beta": 1},
}


def dataset(folder, labels):
    """Its last band tells each pixel's class."""
    write(
        folder / "i.tif",
        np.concatenate([noise(3, labels.shape), 50 + 70 * patches(3, labels.shape)[None]]),
    )
    write(folder / "l.tif", labels)
    content = {"bands": ["red", "green", "blue", "nir"], "classes": ["x", "y", "z"]}
    return write_dataset(
        folder, **content, scenes=[{"id": "a", "image": "i.tif", "label": "l.tif"}]
    )


def trainer_of(file, **changes):
    plan = make_plan(rsseg_tf.load_dataset(file), rsseg_tf.load_recipe("quick", SETTINGS | changes))
    return Trainer(plan, Run(file.parent / "run"), tf.distribute.get_strategy(), True, True)


@pytest.fixture(scope="module")
def trainer(tmp_path_factory):
    return trainer_of(dataset(tmp_path_factory.mktemp("bank"), patches(3, (150, 200))))


@pytest.fixture
def computed(monkeypatch, tmp_path):
    """The tiles that DINOv2 is run on, with a cache of their own."""
    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "cache"))
    tiles, compute = [], FrozenEncoder.compute
    monkeypatch.setattr(FrozenEncoder, "compute", lambda *a: (tiles.append(a[1]), compute(*a))[1])
    return tiles


def test_each_cell_of_a_crop_has_its_own_pixels_labels_and_features(trainer):
    bank, nir = trainer.bank(), trainer.plan.metadata.bands[3]
    features = {}
    for record in bank.records():
        exact = trainer.encoder._model(np.float32(record["image"][None]))[0].numpy()
        assert np.linalg.norm(record["features"] - exact) < 0.05 * np.linalg.norm(exact)
        for row, column in np.ndindex(4, 4):
            cell = record["image"][16 * row :, 16 * column :][:16, :16].tobytes()
            features.setdefault(cell, []).append(record["features"][row, column].tobytes())
    for (images, tokens), labels in (
        Crops(bank, trainer.plan.recipe).batches().take(5).as_numpy_iterator()
    ):
        assert images.shape == (4, 32, 32, 4) and tokens.shape == (4, 2, 2, 384)
        np.testing.assert_allclose(
            images[..., 3] * nir.scale + nir.offset, 50 + 70 * labels, atol=0.2
        )
        for n, row, column in np.ndindex(4, 2, 2):
            cell = np.float16(images[n, 16 * row :, 16 * column :][:16, :16]).tobytes()
            assert np.float16(tokens[n, row, column]).tobytes() in features[cell]


def test_devices_and_resumed_runs_get_the_same_crops(trainer):
    crops = Crops(trainer.bank(), trainer.plan.recipe)
    whole = [x for (x, _), _ in crops.batches().take(3).as_numpy_iterator()]
    parts = [x for (x, _), _ in crops.batches(2, range(2, 4), 2).take(2).as_numpy_iterator()]
    assert np.array_equal(np.concatenate(parts), whole[2][2:]) and (whole[0] != whole[1]).any()


def test_tiles_gives_the_images_that_the_bank_is_made_from(trainer):
    batches = rsseg_tf.tiles(trainer.plan.dataset, "quick", **SETTINGS)
    given = [np.float16(x).tobytes() for x, _ in batches.unbatch().as_numpy_iterator()]
    assert len(batches) == 3
    assert sorted(given) == sorted(image.tobytes() for image in trainer.bank().records()["image"])


def test_features_are_computed_once_whatever_the_seed_and_mostly_whatever_the_labels(
    trainer, computed, tmp_path
):
    first = trainer.bank().records()["features"].copy()
    assert len(computed) == 12
    labels = patches(3, (150, 200))
    labels[:10, :10] = 0
    trainer_of(dataset(tmp_path, labels), seed=5).bank()
    assert len(computed) <= 13
    damaged, cut, *_ = cache_folder("banks").glob("*/*")
    damaged.write_bytes(bytes(damaged.stat().st_size))
    cut.write_bytes(cut.read_bytes()[:99])
    assert np.array_equal(trainer.bank().records()["features"], first)


def test_other_weights_do_not_find_those_features(trainer, computed):
    trainer.bank()
    other = trainer_of(trainer.plan.dataset.path)
    other.step.network.get_layer("dino_norm").weights[0].assign_add(np.ones(384))
    other.bank()
    assert len(computed) == 24


def test_a_bank_keeps_to_its_limit_and_to_that_of_the_cache(trainer, computed, monkeypatch):
    monkeypatch.setenv("RSSEG_TF_CACHE_GB", "0")
    recipe = rsseg_tf.load_recipe(trainer.plan.recipe, {"steps": 10**6, "bank.gigabytes": 0.001})
    monkeypatch.setattr(trainer, "plan", replace(trainer.plan, recipe=recipe))
    assert 0.9e6 < trainer.bank().records().nbytes <= 1e6
    assert not list(cache_folder("banks").iterdir())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**5))
    with pytest.raises(rsseg_tf.InputError, match=r"banks: the feature bank needs .*gigabytes"):
        trainer.bank()
