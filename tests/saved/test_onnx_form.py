"""The translation to ONNX, against Keras."""

import keras
import numpy as np
import onnx
import pytest
from keras import layers

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.models.layers import kernel_head
from rsseg_tf.models.layers.resampling import PoolWithPositions, Unpool
from rsseg_tf.saved.onnx_form.conversion import onnx_of
from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.session import onnx_session

STOCK = {
    "even kernel": lambda: layers.Conv2D(4, (2, 4), padding="same", activation="relu"),
    "strided": lambda: layers.Conv2D(4, 3, (2, 3), "same", activation="sigmoid"),
    "dilated": lambda: layers.Conv2D(4, (2, 3), dilation_rate=(3, 2), padding="same"),
    "valid": lambda: layers.Conv2D(4, 3, use_bias=False),
    "depthwise": lambda: layers.DepthwiseConv2D(5, 2, "same", depth_multiplier=2),
    "norm": lambda: layers.BatchNormalization(epsilon=0.1),
    "clipped": lambda: layers.ReLU(0.5),
    "relu6": lambda: layers.Activation("relu6"),
    "max": lambda: layers.MaxPooling2D(3, 2, "same"),
    "mean": lambda: layers.AveragePooling2D(3, 2, "same"),
    "padding": lambda: layers.ZeroPadding2D(((0, 1), (2, 3))),
    "pad": lambda: lambda x: keras.ops.pad(x, ((0, 0), (1, 0), (0, 2), (3, 4))),
    "transposed": lambda: layers.Conv2DTranspose(4, (3, 4), 2, "same", activation="relu"),
    "transposed, sparse": lambda: layers.Conv2DTranspose(2, (1, 5), (3, 2), "same"),
    "transposed, valid": lambda: layers.Conv2DTranspose(2, (2, 4), 3, use_bias=False),
    "prelu": lambda: layers.PReLU(shared_axes=[1, 2]),
}
FOREIGN = {
    "leaky": lambda x: layers.ReLU(negative_slope=0.1)(x),
    "tanh": lambda x: layers.Conv2D(3, 1, activation="tanh")(x),
    "rows": lambda x: layers.Concatenate(1)([x, x]),
    "unscaled": lambda x: layers.BatchNormalization(scale=False)(x),
    "training": lambda x: layers.Dropout(0.5)(x, training=True),
    "shared": lambda x: (own := layers.Conv2D(3, 1))(own(x)),
    "reflected": lambda x: keras.ops.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), "reflect"),
    "filled": lambda x: keras.ops.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=2),
    "operator": lambda x: 2 * x,
}


@pytest.mark.parametrize("name", STOCK)
def test_a_stock_layer_gives_what_keras_gives(name):
    image, rng = keras.Input((None, None, 3)), np.random.default_rng(0)
    model = keras.Model(image, STOCK[name]()(image))
    model.set_weights([rng.uniform(0.1, 1, own.shape) for own in model.weights])
    run = onnx_session(onnx_of(model), 1, None)
    for shape in ((2, 12, 9, 3), (1, 7, 8, 3)):
        x = rng.normal(0, 4, shape).astype("f4")
        np.testing.assert_allclose(run(x), model(x), atol=1e-4)


@pytest.mark.parametrize("name", FOREIGN)
def test_what_is_not_known_is_never_guessed(name):
    image = keras.Input((None, None, 3))
    with pytest.raises(Untranslatable):
        onnx_of(keras.Model(image, FOREIGN[name](image)))


def assert_same_as_keras(model, x, content=None):
    run = onnx_session(content or onnx_of(model), 1, None)
    np.testing.assert_allclose(run(x), np.concatenate(keras.tree.flatten(model(x)), -1), atol=1e-4)


def test_unpooling_takes_the_same_of_equal_values():
    image = keras.Input((None, None, 3))
    model = keras.Model(image, Unpool()(list(PoolWithPositions()(image))))
    assert_same_as_keras(model, np.random.default_rng(0).integers(-2, 3, (2, 8, 6, 3)).astype("f4"))


@pytest.mark.parametrize("given", [(), ("tokens",), ("prior",), ("tokens", "prior")])
def test_the_taught_head_gives_what_keras_gives(given):
    keras.utils.set_random_seed(0)
    rng, image, width = np.random.default_rng(0), keras.Input((None, None, 3)), 6
    inputs = {"image": image}
    if "tokens" in given:
        inputs["tokens"], width = layers.Conv2D(5, 4, 4)(image), 11
    if "prior" in given:
        inputs["prior"] = layers.Conv2D(2, 1)(image)
    shapes = {
        "mean": (3,),
        "std": (3,),
        "centre": (width,),
        "scale": (width,),
        "projection": (width, 4),
        "whole": (width, 1),
        "kept": (4, 1),
        "usual": (),
        "anchors": (7, 5),
        "coefficients": (7, 3),
        "guide": (3, 3),
        "far": (16, 9),
    }
    head = kernel_head.KernelHead(4, list(shapes.items()), "")
    model = keras.Model(image, head(inputs))
    head.set_weights([rng.uniform(0.1, 0.5, shape) for shape in shapes.values()])
    x = rng.normal(0.3, 0.3, (2, 12, 20, 3)).astype("f4")
    assert np.ptp(model(x)) > 0.1
    assert_same_as_keras(model, x)


def test_a_network_around_an_encoder_is_translated():
    image = keras.Input((None, None, 3))
    levels = models.encoder("efficientnet_lite0", "imagenet")(image)
    model = keras.Model(image, layers.Conv2D(2, 1)(levels["8"]))
    x = np.random.default_rng(0).uniform(0, 255, (1, 32, 64, 3)).astype("f4")
    assert_same_as_keras(model, x)


def test_of_a_saved_model_only_the_network_with_other_layers_is_traced(tmp_path):
    image = keras.Input((None, None, 3))
    network = keras.Model(image, FOREIGN["tanh"](layers.Conv2D(3, 3, padding="same")(image)))
    metadata = {"bands": list("abc"), "classes": "xyz", "mean": [1] * 3, "std": [2] * 3, "tile": 32}
    file = rsseg_tf.save_model(network, tmp_path / "m.keras", **metadata)
    x = np.random.default_rng(0).normal(size=(2, 12, 9, 3)).astype("f4")
    assert_same_as_keras(rsseg_tf.load_model(file), x, content := onnx_of(file))
    nodes = onnx.load_model_from_string(content).graph.node
    traced = {node.op_type: "/traced/" in node.name for node in nodes}
    assert traced["Conv"] and traced["Tanh"] and not traced["BatchNormalization"]
    assert [node.op_type for node in nodes].count("Conv") == 2
