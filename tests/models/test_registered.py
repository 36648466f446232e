"""Anyone's builder as a network."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import rsseg_tf
from rsseg_tf import InputError, models
from rsseg_tf.models import blocks, registry
from rsseg_tf.training.devices.memory_budget import ChannelCounts, MemoryFit, StepCost
from rsseg_tf.training.network import choose_network
from rsseg_tf.training.run.code_digest import code_digest

BANDS = ["nir", "red", "green", "blue"]
DESCRIBED = {"bands": ["a"], "classes": ["x", "y"], "tile": 8, "mean": [0], "std": [1]}


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {})


def chosen(builder, recipe="aspp_decoder", **changes):
    models.register("mine")(builder)
    recipe = rsseg_tf.load_recipe(recipe, {"model": "mine", "tile": 48} | changes)
    return choose_network(recipe, 5, BANDS, 0, None)


def ending_in(*last, side=None):
    def builder(num_classes, in_channels):
        image = keras.Input((side, side, in_channels))
        return keras.Sequential([image, layers.Conv2D(num_classes, 1), *last])

    return builder


def functional(num_classes, in_channels, width=2, rate=0.0):
    image = keras.Input((None, None, in_channels))
    inner = keras.Sequential([layers.Conv2D(width, 3, 3), layers.BatchNormalization()])
    x = layers.UpSampling2D(6)(layers.MaxPooling2D()(layers.Dropout(rate)(inner(image))))
    return keras.Model(image, layers.Conv2D(num_classes, 1)(keras.ops.concatenate([x, image], -1)))


def sequential(num_classes, in_channels):
    return keras.Sequential([layers.Conv2D(num_classes, 4, 4), layers.UpSampling2D(4)])


class Subclassed(keras.Model):
    def __init__(self, num_classes, in_channels):
        super().__init__()
        self.down, self.up = layers.Conv2D(2, 8, 8), layers.Conv2DTranspose(num_classes, 8, 8)

    def call(self, x):
        return self.up(self.down(x))


class OfKnownSize(keras.Model):
    def __init__(self, num_classes, in_channels, **options):
        super().__init__(**options)
        self.scores = layers.Conv2D(num_classes, 1)

    def call(self, x):
        return tf.reshape(self.scores(x), (-1, x.shape[1] + 0, x.shape[2], self.scores.filters))


class Forgetful(layers.Layer):
    def __init__(self, factor=1, **options):
        super().__init__(**options)
        self.factor = factor

    def call(self, x):
        return x * self.factor

    def get_config(self):
        return super().get_config()


@pytest.mark.parametrize(
    ("builder", "stride", "fixed"),
    [
        (functional, 6, False),
        (sequential, 4, False),
        (Subclassed, 8, False),
        (OfKnownSize, 1, True),
    ],
)
def test_any_kind_of_model_takes_a_papers_recipe(builder, stride, fixed):
    own = chosen(builder)
    assert (own.metadata_fields["stride"], own.metadata_fields["fixed_size"]) == (stride, fixed)
    assert (own.recipe.pretrained, own.rgb, own.head_weights) == (None, None, [1.0])
    assert own.network(np.zeros((1, 48, 48, 4))).shape == (1, 48, 48, 5)


@pytest.mark.parametrize(
    ("builder", "message"),
    [
        (ending_in(layers.Softmax()), "ends in a softmax"),
        (ending_in(layers.Activation("sigmoid")), "ends in a sigmoid"),
        (ending_in(layers.Conv2D(7, 1)), r"logits of \(1, 48, 48, 5\).*got \(1, 48, 48, 7\)"),
        (ending_in(layers.MaxPooling2D()), r"got \(1, 24, 24, 5\)"),
        (ending_in(layers.GlobalMaxPooling2D()), r"got \(1, 5\)"),
        (ending_in(Forgetful(2)), "get_config"),
        (ending_in(side=64), "64 x 64 only"),
        (lambda num_classes, in_channels: None, "expected a keras.Model"),
        (lambda num_classes, in_channels, width: None, "width"),
    ],
)
def test_a_wrong_network_is_refused_with_its_cause(builder, message):
    with pytest.raises(InputError, match=message):
        chosen(builder)


def with_lambda(num_classes, in_channels):
    return keras.Sequential([layers.Conv2D(num_classes, 1), layers.Lambda(lambda x: 2 * x)])


@pytest.mark.parametrize("builder", [Subclassed, with_lambda])
def test_what_keras_cannot_store_is_built_again_by_its_builder(builder, tmp_path):
    models.register("mine")(builder)
    network, x = models.build("mine", 2, 1), np.ones((1, 8, 8, 1), "float32")
    file = rsseg_tf.save_model(network, tmp_path / "m.keras", **DESCRIBED)
    np.testing.assert_allclose(rsseg_tf.load_model(file)(x), network(x), 1e-5)
    registry.REGISTERED.clear()
    with pytest.raises(InputError, match=r"network 'mine'.*--plugin"):
        rsseg_tf.load_model(file)


def test_a_built_model_is_saved_by_its_layers_or_refused(tmp_path):
    model, x = Subclassed(2, 1), np.ones((1, 8, 8, 1), "float32")
    file = rsseg_tf.save_model(model, tmp_path / "m.keras", **DESCRIBED)
    np.testing.assert_allclose(keras.saving.load_model(file)(x), model(x), 1e-5)
    for model, message in ((with_lambda(2, 1), "a Lambda"), (OfKnownSize(2, 1), "get_config")):
        with pytest.raises(InputError, match=message):
            rsseg_tf.save_model(model, tmp_path / "other.keras", **DESCRIBED)


def test_names_are_protected_and_a_cell_may_run_again():
    for name in ("unet", "taught", "../x", functional):
        with pytest.raises(InputError, match=r"built-in|one word"):
            models.register(name)
    models.register("mine")(functional)
    assert models.register("mine")(sequential) is sequential
    assert models.names().count("mine") == 1 and models.stride_of(models.build("mine", 2)) == 4
    with pytest.raises(InputError, match="--plugin"):
        models.build("other", 2)


def test_options_are_typed_though_the_builder_says_nothing():
    own = chosen(functional, model_options={"width": "3", "rate": "1e-1"})
    assert own.options == {"width": 3, "rate": 0.1}
    assert own.network.get_layer("conv2d").filters == 3


def test_each_build_names_its_layers_alike():
    @models.register("mine")
    def builder(num_classes, in_channels):
        image = keras.Input((None, None, in_channels))
        return keras.Model(image, layers.Conv2D(num_classes, 1)(blocks.conv_bn_relu(image, 2)))

    first, second = ([layer.name for layer in models.build("mine", 2).layers] for _ in "12")
    assert first == second


def test_an_encoder_inside_gets_its_colours_as_0_to_255():
    def builder(num_classes, in_channels):
        encoder = models.encoder("vgg16")
        shallow = keras.Model(encoder.input, encoder.get_layer("Conv1_1").output)
        image = keras.Input((None, None, in_channels))
        return keras.Model(image, layers.Conv2D(num_classes, 1)(shallow(image[..., 1:])))

    assert chosen(builder).rgb == (1, 2, 3)


def test_the_digest_follows_what_is_computed_and_not_the_names():
    def digest(**options):
        models.register("mine")(lambda classes, channels: functional(classes, channels, **options))
        return code_digest(
            rsseg_tf.load_recipe("scratch", {"model": "mine"}), ChannelCounts(2, 3, 0)
        )

    assert digest(rate=0.1) == digest(rate=0.1) != digest(rate=0.2)
    assert code_digest(rsseg_tf.load_recipe("scratch"), ChannelCounts(2, 3, 0)) is None


@pytest.mark.slow
def test_recomputing_saves_memory_inside_a_nested_model():
    @models.register("mine")
    def deep(num_classes, in_channels):
        inner = keras.Sequential([layers.Conv2D(32, 1, activation="tanh") for _ in range(16)])
        return keras.Sequential([inner, layers.Conv2D(num_classes, 1)])

    cost = StepCost(rsseg_tf.load_recipe("fsn", {"model": "mine"}), ChannelCounts(2, 3, 0))
    assert cost.counted(MemoryFit(recompute=True)) < 0.75 * cost.counted(MemoryFit())
    assert cost.choose(gib=4).accumulate > 1
