import keras
import numpy as np
import pytest

from rsseg_tf import InputError, models
from rsseg_tf.models import blocks
from rsseg_tf.models.graph_builder import DEFERRED, rgb_channels_of
from rsseg_tf.models.layers import SubPixel

IMAGE = np.random.default_rng(0).uniform(0, 255, (1, 64, 64, 4)).astype("float32")


def aspp_decoder(**options):
    encoder = models.encoder("resnet18", in_channels=4, output_stride=16, **options)
    _, x = blocks.two_scale_decoder(blocks.aspp(encoder.output["32"]), encoder.output)
    return keras.Model(encoder.input, blocks.classifier(x, 3, 4))


def dual_path():
    encoder = models.encoder("mfnet", in_channels=4)
    context, _ = blocks.context_path(encoder.output)
    x = blocks.feature_fusion(blocks.spatial_path(encoder.input), context)
    return keras.Model(encoder.input, blocks.classifier(x, 3, 8))


def paper_name(layer, theirs):
    """The paper's layer whose name ends that of `layer`, or else its classifier."""
    matches = [name for name in theirs if f"_{layer.name}".endswith(f"_{name}")]
    return max(matches, key=len, default="conv3_2" if "conv3_2" in theirs else "loss1")


@pytest.mark.parametrize(
    ("name", "options", "own"),
    [
        (
            "aspp_decoder",
            {"backbone": "resnet18", "weights": DEFERRED, "multi_grid": (1, 2, 4)},
            lambda: aspp_decoder(multi_grid=(1, 2, 4)),
        ),
        pytest.param("dual_path", {}, dual_path, marks=pytest.mark.slow),
    ],
)
def test_the_blocks_make_up_the_papers_network(name, options, own):
    paper, ours = models.build(name, 3, 4, **options), own()
    theirs = {layer.name: layer for layer in paper.layers if layer.weights}
    for layer in (layer for layer in ours.layers if layer.weights):
        layer.set_weights(theirs.pop(paper_name(layer, theirs)).get_weights())
    assert not theirs
    np.testing.assert_array_equal(ours(IMAGE), paper(IMAGE))


def test_every_block_can_be_used_twice():
    image = keras.Input((32, 32, 4))
    levels = {str(n): keras.layers.AveragePooling2D(n)(image) for n in (4, 8, 16, 32)}
    x = levels["16"]

    def each_block():
        return [
            blocks.conv_bn_relu(x, 5),
            blocks.classifier(x, 3, 16),
            blocks.subpixel_classifier(x, 3, 4),
            blocks.aspp(x, 8, (2, 3, 4, 5)),
            blocks.pyramid_pooling(x, 2, (1, 2)),
            blocks.channel_attention(x),
            blocks.inception(x),
            blocks.two_scale_decoder(x, levels)[1],
            blocks.fsn_decoder(levels, 3, image[..., 3:]),
            blocks.spatial_path(image),
            blocks.context_path(levels, "aspp")[0],
            blocks.feature_fusion(x, x),
        ]

    model = keras.Model(image, each_block() + each_block())
    assert [output.shape[2:] for output in model.outputs] == 2 * [
        (2, 5), (32, 3), (8, 3), (2, 8), (2, 8), (2, 4), (2, 256), (8, 256), (32, 3), (4, 128),
        (4, 388), (2, 256),
    ]  # fmt: skip


def test_each_build_of_a_registered_network_names_its_blocks_alike(monkeypatch):
    def mine(num_classes, in_channels):
        image = keras.Input((None, None, in_channels))
        x = blocks.channel_attention(blocks.channel_attention(image))
        return keras.Model(image, blocks.classifier(x, num_classes))

    monkeypatch.setattr("rsseg_tf.models.registry.REGISTERED", {})
    models.register("mine", stride=1)(mine)
    first, second = ([layer.name for layer in models.build("mine", 2).layers] for _ in "ab")
    assert first == second


def test_the_colours_are_followed_to_the_encoder():
    image = keras.Input((None, None, 5))
    vgg, other = models.encoder("vgg16", rgb_channels=(2, 0, 1)), models.encoder("vgg16")

    class Subclassed(keras.Model):
        def __init__(self):
            super().__init__()
            self.encoder = other

        def call(self, x):
            return self.encoder(x[..., 2:])["4"]

    assert rgb_channels_of(vgg) == (2, 0, 1)
    twice = keras.Model(image, [vgg(image[..., 1:4])["4"], other(image[..., :3] * 58 + 115)["4"]])
    assert rgb_channels_of(twice) == (3, 1, 2)
    assert rgb_channels_of(keras.Model(image, twice.outputs[1])) is None
    assert rgb_channels_of(Subclassed(), 5) == (2, 3, 4)
    assert rgb_channels_of(keras.Model(image, blocks.classifier(image, 2))) is None


def test_fsns_decoder_scales_an_encoders_features():
    encoder = models.encoder("vgg16")
    net = keras.Model(encoder.input, blocks.fsn_decoder(encoder.output, 3, name="fsn"))
    image = IMAGE[..., :3]
    size = float(np.sqrt(np.mean(np.square(encoder(image)["8"]))))
    assert size > 10 and 0.3 < size * float(net.get_layer("fsn_Conv6").gain.numpy()) < 3


def test_mistakes_are_named():
    x = keras.Input((8, 8, 6))
    with pytest.raises(InputError, match=r'needs the level "4".*\'8\''):
        blocks.two_scale_decoder(x, {"8": x})
    with pytest.raises(InputError, match="multiple of 4 channels; got 6"):
        SubPixel(2)(x)
    with pytest.raises(InputError, match="a rate for each unit"):
        models.encoder("resnet50", multi_grid=(1, 2))
