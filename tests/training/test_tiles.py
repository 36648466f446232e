"""A recipe's batches, optimizer and loss in plain Keras."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import rsseg_tf
from rsseg_tf import InputError, models
from rsseg_tf.losses import SegmentationLoss
from rsseg_tf.metrics import MeanIoU, OverallAccuracy
from rsseg_tf.training.recipe import Optimizer, Schedule
from rsseg_tf.training.run.trainer import TrainStep
from rsseg_tf.training.step.optimizers import make_optimizer
from rsseg_tf.training.step.schedules import RecipeSchedule, learning_rate
from tests.support import TINY, read

SETTINGS = {key: value for key, value in TINY.items() if not key.startswith("model")} | {
    "inputs.heights": [],
    "optimizer": {"name": "sgd", "lr": 0.1, "weight_decay": 0.05},
    "loss.class_weights": "median_frequency",
}


def small():
    keras.utils.set_random_seed(0)
    layers = keras.layers.Conv2D(4, 3, padding="same", activation="relu"), keras.layers.Conv2D(6, 1)
    return keras.Sequential([keras.Input((None, None, 3)), *layers])


class Watching(keras.Sequential):
    def train_step(self, data):
        tf.numpy_function(lambda *batch: SEEN.append(batch), data, [])
        return super().train_step(data)


SEEN = []


@pytest.fixture(scope="module")
def tiles(town):
    return rsseg_tf.tiles(town, "scratch", model=small(), **SETTINGS)


def test_fit_sees_the_very_batches_that_train_sees_and_learns_the_same(
    town, tiles, tmp_path, monkeypatch
):
    taken, step = [], TrainStep.__call__

    def watched(self, batch, *rest):
        taken.append((self.normalise(batch[0]).numpy(), batch[1].numpy()))
        return step(self, batch, *rest)

    monkeypatch.setattr(TrainStep, "__call__", watched)
    run = rsseg_tf.train(town, "scratch", tmp_path / "run", model=small(), overrides=SETTINGS)

    model = Watching([keras.Input((None, None, 3)), *small().layers])
    model.compile(tiles.optimizer(), tiles.loss())
    SEEN.clear()
    model.fit(tiles, epochs=2, steps_per_epoch=2, verbose=0, shuffle=False)
    assert isinstance(tiles, tf.data.Dataset) and len(tiles) == len(SEEN) == len(taken) == 4
    for ours, theirs in zip(SEEN, taken, strict=True):
        assert all(map(np.array_equal, ours, theirs))
    trained = rsseg_tf.load_model(run).get_weights()
    for ours, theirs, start in zip(
        model.get_weights(), trained, small().get_weights(), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
        assert np.abs(ours - start).max() > 1e-4


def test_a_held_out_split_has_each_labelled_pixel_once_as_it_is_stored(town):
    options = SETTINGS | {"tile": 48, "batch_size": 5}
    tiles = rsseg_tf.tiles(town, "scratch", "test", model=small(), normalise=False, **options)
    images, labels = map(np.concatenate, zip(*tiles.as_numpy_iterator(), strict=True))
    scenes = rsseg_tf.load_dataset(town).split("test")
    truth = np.concatenate([read(scene.label).ravel() for scene in scenes])
    stored = np.concatenate([read(scene.image[0]).reshape(3, -1).T for scene in scenes])
    assert len(tiles) == 7 and (labels != 255).sum() == truth.size
    for index in np.unique(truth):
        sums = images[labels == index].sum(0, dtype=float)
        np.testing.assert_array_equal(sums, stored[truth == index].sum(0))
    learnt = [read(own.image[0]) for own in rsseg_tf.load_dataset(town).split("train")]
    np.testing.assert_allclose(tiles.mean, np.mean(learnt, (0, 2, 3)), 1e-5)
    np.testing.assert_allclose(tiles.std, np.std(learnt, (0, 2, 3)), 1e-5)


def test_a_model_saved_with_its_tiles_maps_raw_images(town, tiles, tmp_path, capsys):
    network, image = small(), rsseg_tf.load_dataset(town).split("test")[0].image[0]
    file = rsseg_tf.save_model(network, tmp_path / "own.keras", tiles)
    capsys.readouterr()
    out = rsseg_tf.predict(file, image, tmp_path / "map.tif", window=160)
    standardised = (np.moveaxis(read(image), 0, -1) - tiles.mean) / tiles.std
    assert (read(out) == np.argmax(network(standardised[None])[0], -1)).mean() > 0.999
    assert "trained on" not in capsys.readouterr().err
    with pytest.raises(InputError, match="before any"):
        rsseg_tf.save_model(network, tmp_path / "other.keras", tiles.take(1))


def test_one_array_of_labels_serves_training_heads_and_frozen_layers_stay(tiles, tmp_path):
    image = keras.Input((None, None, 3))
    x = keras.layers.Conv2D(4, 1, trainable=False, name="frozen")(image)
    model = models.MultiHeadModel(image, [keras.layers.Conv2D(6, s, s)(x) for s in (1, 4)])
    model.compile(tiles.optimizer(), SegmentationLoss(), metrics=[MeanIoU(6), OverallAccuracy()])
    frozen = model.get_layer("frozen").get_weights()[0]
    model.fit(tiles, verbose=0, shuffle=False)
    assert np.array_equal(frozen, model.get_layer("frozen").get_weights()[0])

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert int(loaded.optimizer.iterations) == 4 and loaded.optimizer.l2 == 0.05
    images, labels = next(iter(tiles))
    logits, head = model(images)
    scores = loaded.test_on_batch(images, labels, return_dict=True)
    expected = SegmentationLoss()(labels, logits) + 0.4 * SegmentationLoss()(labels, head)
    assert scores["loss"] == pytest.approx(float(expected), 1e-5)
    (iou,) = (value for name, value in scores.items() if name.endswith("mean_iou"))
    assert iou == pytest.approx(float(MeanIoU(6)(labels, logits)))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(models.registry.BUILDERS))
def test_every_network_fits(name, town):
    small = {"backbone": "resnet18", "fc_width": 64}
    options = {k: v for k, v in small.items() if k in models.registry.variant_options(name)}
    settings = SETTINGS | {"tile": 64, "batch_size": 2, "steps": 2, "optimizer.lr": 1e-3}
    tiles = rsseg_tf.tiles(town, "scratch", **settings)
    options |= {"weights": "imagenet"} if name == "lite_unet" else {}  # which stay frozen
    model = models.build(name, 6, aux_outputs=True, **options)
    model.compile(tiles.optimizer(), tiles.loss(), metrics=[MeanIoU(6)])
    history = model.fit(tiles, verbose=0, shuffle=False).history
    assert 0 < history["loss"][0] < 100 and any(key.endswith("mean_iou") for key in history)


@pytest.mark.parametrize("name", ["poly", "cosine", "step", "constant"])
def test_the_keras_schedule_has_the_rates_of_train(name):
    schedule = Schedule(name=name, warmup=0.1, final_lr=1e-3, every_epochs=2)
    own = RecipeSchedule(schedule.model_dump(), 0.1, 40, 4.5)
    own = keras.optimizers.schedules.deserialize(keras.optimizers.schedules.serialize(own))
    expected = [learning_rate(schedule, 0.1, min(step, 39), 40, 4.5) for step in range(45)]
    np.testing.assert_allclose(own(tf.range(45)), expected, 1e-6)


@pytest.mark.parametrize("name", ["sgd", "adam", "adamw", "muon"])
def test_an_optimizer_decays_kernels_alone_also_once_it_is_stored(name):
    optimizer = make_optimizer(Optimizer(name=name, lr=0.1, weight_decay=0.5))
    optimizer = keras.optimizers.deserialize(keras.optimizers.serialize(optimizer))
    kernel, bias = (keras.Variable([2.0], name=own) for own in ("kernel", "bias"))
    optimizer.apply([tf.zeros(1)] * 2, [kernel, bias])
    assert (kernel.numpy()[0], bias.numpy()[0]) == pytest.approx((1.9, 2), 1e-4)


@pytest.mark.parametrize("batched", [True, False])
def test_mosaics_keep_each_pixel_with_its_label(batched):
    labels = np.arange(8 * 12 * 10, dtype="int32").reshape(8, 12, 10)
    plain = tf.data.Dataset.from_tensor_slices((np.float32(labels[..., None] * [1, 2]), labels))
    mixed = rsseg_tf.mosaic(plain.batch(4) if batched else plain, share=1, beta=50, seed=0)
    assert len(mixed) == (2 if batched else 8)
    first, second = (
        list((mixed.unbatch() if batched else mixed).as_numpy_iterator()) for _ in "12"
    )
    for image, own in first:
        assert np.array_equal(image, own[..., None] * [1, 2])
        assert len(np.unique(own // 120)) == 4
    assert not np.array_equal(first[0][1], second[0][1])
    unchanged = [own for _, own in rsseg_tf.mosaic(plain, share=0).as_numpy_iterator()]
    assert np.array_equal(unchanged, labels)
