"""What a student is taught on. tests/training/test_quick.py trains one."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene
from rsseg_tf.training.data.teacher import Teacher
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.unlabelled import blocks as sampling
from tests.support import write_in_town


@given(st.integers(1, 900), st.integers(1, 900), st.floats(32, 400))
def test_blocks_cover_a_box_once_and_are_alike(height, width, side):
    covered, blocks = (
        np.zeros((height, width), int),
        sampling.even_blocks(Box(0, 0, height, width), side),
    )
    for block in blocks:
        covered[block.slices] += 1
    assert (covered == 1).all() and np.ptp([block.shape for block in blocks], axis=0).max() <= 1


@given(st.integers(1, 500), st.integers(1, 600))
def test_a_sample_leaves_no_long_gap(length, count):
    chosen = sampling.spread(range(length), count)
    assert len(set(chosen)) == min(length, count)
    assert np.diff([-1, *chosen, length]).max() <= 2 * -(-length // len(chosen))


def test_a_large_area_is_sampled_and_what_is_left_out_has_the_teachers_map(
    run, tmp_path, monkeypatch
):
    image = np.maximum(generate_town(4, (384, 512)).image, 1)
    image[:, :, :128] = 0
    file, predictor = (
        write_in_town(tmp_path / "a.tif", image, nodata=0),
        Predictor.load(run),
    )
    monkeypatch.setattr(sampling, "MOST_PIXELS", 24 * 64**2)
    taught, left_out = sampling.train_and_val_blocks(predictor, [Scene("a", (file,))], 32)
    places = {image[:, *box.slices].tobytes(): box for box in Box(0, 0, 384, 512).blocks(64)}
    labels, found = rsseg_tf.predict(run, np.ma.masked_equal(np.moveaxis(image, 0, -1), 0)), []
    for block in (*taught, *left_out):
        pixels, own = block.read(block.box, [0] * 3)
        found.append(places[np.uint8(np.moveaxis(pixels, -1, 0)).tobytes()])
        if block in left_out:
            np.testing.assert_array_equal(own, labels[found[-1].slices])
    assert len(set(found)) == len(found) == 18 and len(left_out) == 2
    assert {box.top for box in found} == set(range(0, 384, 64))


def test_a_rim_takes_its_share_of_each_class_with_objects():
    metadata = SimpleNamespace(rim=2, heat_indices=[], table=SimpleNamespace(object_indices=[0, 2]))
    planes = np.float32([0.5, 0.25, 0.25, 0.5])[:, None, None].repeat(2, -1)
    teacher = Teacher(None, "", metadata, lambda _: planes)
    shares = teacher.probabilities(None, np.uint8([[0, 255]]))
    np.testing.assert_array_equal(shares[0], [[0.25, 0.25, 0.125, 0.25, 0.125], [0] * 5])


def test_certain_probabilities_give_the_loss_of_labels():
    import tensorflow as tf

    rng, loss = np.random.default_rng(0), StepLoss([1, 0.4], [1, 2], np.arange(1, 4), 0.5)
    labels = rng.choice(np.uint8([0, 1, 2, 255]), (2, 4, 4))
    outputs = [tf.constant(rng.normal(size=(2, side, side, 3)), "float32") for side in (4, 2)]
    forms = tf.constant(labels), tf.constant(labels[..., None] == np.arange(3), "float16")
    hard, soft = (float(loss(outputs, own, loss.count_valid(own))) for own in forms)
    assert soft == pytest.approx(hard)


@pytest.mark.parametrize(
    ("side", "flags", "cause"),
    [(20, [], "too little ground"), (96, ["--set", "pixel_size=1"], "no meaning for a student")],
)
def test_what_cannot_be_taught_is_refused(side, flags, cause, run, tmp_path, cli):
    image = write_in_town(tmp_path / "a.tif", generate_town(4, (96, 96)).image[:, :side, :side])
    status, _, errors = cli("distil", run, image, "--out", tmp_path / "student", *flags)
    assert status == 2 and cause in errors and not (tmp_path / "student").exists()
    assert "holds the model" in cli("distil", run, image, "--out", run, "--overwrite")[2]
