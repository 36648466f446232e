"""Pretrained and fresh parts must meet on one scale, or the weaker ones learn nothing."""

import keras
import numpy as np
import pytest

from rsseg_tf import models
from rsseg_tf.datasets.synthetic import generate_town
from tests.imagenet_files import write_weights

APPLICATIONS = {"vgg16": "VGG16", "resnet50": "ResNet50", "mobilenet_v2": "MobileNetV2"}
RESNET, NARROW = {"backbone": "resnet50"}, {"fc_width": 64}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")

    def file(backbone):
        path = folder / f"{backbone}_notop.h5"
        return path if path.exists() else write_weights(path, APPLICATIONS[backbone], growth=1.15)

    yield file
    for path in folder.iterdir():
        path.unlink()


def size(x):
    return float(np.sqrt(np.mean(np.square(x))))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fsn", {}),
        slow("fsn", {"fusion": "add", "height_branch": "heavy"}),
        ("fcn8s", NARROW),
        slow("bisenet", RESNET),
        slow("fsn", {"upsampling": "transposed", "height_branch": "middle"}),
        slow("fcn32s", NARROW),
        slow("segnet", {}),
        slow("dual_path", {"backbone": "mobilenet_v2"}),
        *(
            slow(name, RESNET)
            for name in ("aspp_decoder", "subpixel_spp", "deeplab_v3", "deeplab_v3plus", "icnet")
        ),
    ],
)
def test_branches_meet_on_one_scale_and_logits_start_small(name, options, files):
    keras.utils.set_random_seed(0)
    weights = files(options.get("backbone", "vgg16"))
    net = models.build(name, 6, 5, height_channels=2, weights=weights, aux_outputs=True, **options)
    town = generate_town(0, (64, 128))
    heights = [(x - x.mean()) / x.std() for x in (town.dsm, town.ndsm)]
    images = np.stack(np.split(np.stack([*town.image, *heights], -1), 2, 1))
    joins = {
        layer.name: layer.input
        for layer in net.layers
        if isinstance(layer, keras.layers.Concatenate | keras.layers.Add)
        and not layer.name.startswith("block")  # the backbone's own
    }
    found = keras.Model(net.input, joins | {"outputs": net.outputs})(images, training=True)
    assert max(map(size, found.pop("outputs"))) < 3
    for join, branches in found.items():
        sizes = list(map(size, branches))
        assert max(sizes) < 10 * min(sizes), (join, sizes)


@pytest.mark.slow
def test_a_file_without_the_top_says_what_it_leaves_random(files, capsys):
    models.fcn8s(6, weights=files("vgg16"))
    assert "fills only 15 M of the 134 M weights" in capsys.readouterr().err
