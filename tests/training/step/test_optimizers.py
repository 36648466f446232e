import keras
import numpy as np
import pytest
import tensorflow as tf

from rsseg_tf.training.recipe import Optimizer
from rsseg_tf.training.step.optimizers import ConvolutionMuon, GramMuon, make_optimizer


def first_update(shape, gradient, name="kernel", decay=0.0, precision="float32"):
    weight = keras.Variable(np.ones(shape, "float32"), name=name)
    optimizer = make_optimizer(
        Optimizer(name="muon", lr=0.1, weight_decay=decay), precision != "float32"
    )
    optimizer.apply([tf.constant(gradient, tf.float32)], [weight])
    return (1 - weight.numpy()) / 0.1


@pytest.mark.parametrize("shape", [(3, 3, 8, 16), (1, 1, 16, 64), (32, 16)])
def test_muon_evens_out_a_kernels_gradient_at_the_size_of_an_adamw_update(shape):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=shape).reshape(-1, shape[-1]), False)
    gradient = left * np.geomspace(1, 0.02, 16) @ right
    update = first_update(shape, gradient.reshape(shape)).reshape(gradient.shape)
    along_the_gradients_axes = left.T @ update @ right.T
    strengths = np.diag(along_the_gradients_axes)
    np.testing.assert_allclose(along_the_gradients_axes, np.diag(strengths), atol=1e-3)
    assert 0 < strengths.max() < 2 * strengths.min()
    assert np.sqrt(np.mean(update**2)) == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("shape", [(32,), (1, 1, 32, 6), (3, 3, 32, 1), (1, 1, 520, 520)])
def test_biases_classifiers_depthwise_and_very_wide_kernels_take_adamw(shape):
    gradient = np.random.default_rng(0).choice([-2, -1, 1, 2], shape)
    np.testing.assert_allclose(first_update(shape, gradient), np.sign(gradient), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "shape", "shrinking"),
    [("kernel", (3, 3, 8, 16), 0.5), ("kernel", (1, 1, 8, 3), 0.5), ("gamma", (16,), 0)],
)
def test_muon_decays_kernels_only(name, shape, shrinking):
    np.testing.assert_allclose(
        first_update(shape, np.zeros(shape), name, 0.5), shrinking, atol=1e-5
    )


@pytest.mark.parametrize("shape", [(3, 3, 64, 64), (1, 1, 24, 32)])
@pytest.mark.parametrize("rank", [0, 1, 24])
def test_the_shorter_way_of_mixed_precision_gives_the_same_update(shape, rank):
    rng = np.random.default_rng(0)
    gradient = 1e-3 * rng.normal(size=(*shape[:3], rank)) @ rng.normal(size=(rank, shape[3]))
    shorter = first_update(shape, gradient, precision="mixed_bfloat16")
    np.testing.assert_allclose(shorter, first_update(shape, gradient), atol=5e-3)


def as_tf32(x):
    """Round to the 10 bits of mantissa that tensor cores keep of each factor."""
    return tf.bitcast(
        (tf.bitcast(tf.convert_to_tensor(x), tf.int32) + 0x1000) & -0x2000, tf.float32
    )


@pytest.mark.parametrize("precision", ["float32", "mixed_float16", "mixed_bfloat16"])
def test_muon_holds_on_a_card_that_multiplies_in_tf32(precision, monkeypatch):
    rng, shape, exact = np.random.default_rng(0), (3, 3, 64, 64), tf.matmul
    gradient = rng.normal(size=(*shape[:3], 4)) @ rng.normal(size=(4, 64))
    gradient = np.float32(gradient + 0.01 * rng.normal(size=shape))
    expected = first_update(shape, gradient)

    def rounding(a, b, **options):
        return exact(as_tf32(a), as_tf32(b), **options)

    monkeypatch.setattr(tf, "matmul", rounding)
    monkeypatch.setattr(tf.Tensor, "__matmul__", rounding)
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda kind: [f"{kind}:0"])
    error = first_update(shape, gradient, precision=precision) - expected
    assert 0 < np.linalg.norm(error) < 0.01 * np.linalg.norm(expected)
    # The shorter way would not have held.
    shorter, longer = (
        kind().zeropower_via_newtonschulz5(gradient, 5) for kind in (GramMuon, ConvolutionMuon)
    )
    assert not np.linalg.norm(shorter - longer) < 0.1 * np.linalg.norm(longer)


def test_sgd_applies_the_new_rate_to_its_whole_velocity():
    weight = keras.Variable(0.0)
    optimizer = make_optimizer(Optimizer(name="sgd"))
    for rate in (1.0, 0.1):
        optimizer.learning_rate = rate
        optimizer.apply([tf.constant(-1.0)], [weight])
    assert weight.numpy() == pytest.approx(1 + 0.1 * 1.9)
