"""The translation to ONNX, against Keras."""

import keras
import numpy as np
import pytest
from keras import layers

import rsseg_tf
from rsseg_tf.saved.onnx_form.layers import Untranslatable
from rsseg_tf.saved.onnx_form.session import onnx_session
from rsseg_tf.saved.onnx_form.translation import translate_file, translate_model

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
}
FOREIGN = {
    "leaky": lambda x: layers.ReLU(negative_slope=0.1)(x),
    "tanh": lambda x: layers.Conv2D(3, 1, activation="tanh")(x),
    "rows": lambda x: layers.Concatenate(1)([x, x]),
    "unscaled": lambda x: layers.BatchNormalization(scale=False)(x),
    "training": lambda x: layers.Dropout(0.5)(x, training=True),
    "shared": lambda x: (own := layers.Conv2D(3, 1))(own(x)),
    "operator": lambda x: 2 * x,
}


@pytest.mark.parametrize("name", STOCK)
def test_a_stock_layer_gives_what_keras_gives(name):
    image, rng = keras.Input((None, None, 3)), np.random.default_rng(0)
    model = keras.Model(image, STOCK[name]()(image))
    model.set_weights([rng.uniform(0.1, 1, own.shape) for own in model.weights])
    run = onnx_session(translate_model(model).SerializeToString(), 1, None)
    for shape in ((2, 12, 9, 3), (1, 7, 8, 3)):
        x = rng.normal(0, 4, shape).astype("f4")
        np.testing.assert_allclose(run(x), model(x), atol=1e-4)


@pytest.mark.parametrize("name", FOREIGN)
def test_what_is_not_known_is_never_guessed(name):
    image = keras.Input((None, None, 3))
    with pytest.raises(Untranslatable):
        translate_model(keras.Model(image, FOREIGN[name](image)))


def test_a_network_of_the_users_own_is_traced_instead(tmp_path):
    image = keras.Input((None, None, 3))
    network = keras.Model(image, FOREIGN["tanh"](image))
    card = {"bands": "abc", "classes": "xyz", "mean": [0] * 3, "std": [1] * 3, "tile": 32}
    file = rsseg_tf.save_model(network, tmp_path / "m.keras", **card | {"bands": list("abc")})
    with pytest.raises(Untranslatable):
        translate_file(file)
    x = np.random.default_rng(0).normal(size=(32, 32, 3)).astype("f4")
    assert np.array_equal(
        rsseg_tf.predict(file, x, engine="onnx"), np.argmax(network(x[None])[0], -1)
    )
