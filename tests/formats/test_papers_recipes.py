"""The first paper's recipe has an L2 decay and a multi-grid that earlier releases lacked."""

import pytest

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.models.registry import typed_options


def block_4_rates(options):
    network = models.aspp_decoder(2, **typed_options("aspp_decoder", options), backbone="resnet50")
    return [network.get_layer(f"block4_unit{n}_2").dilation_rate[0] for n in (1, 2, 3)]


def test_the_recipe_has_both_and_the_builder_has_no_multi_grid():
    recipe = rsseg_tf.load_recipe("aspp_decoder")
    assert recipe.optimizer.weight_decay == 1e-4
    assert block_4_rates(recipe.model_options) == [2, 4, 8]
    assert block_4_rates({}) == [2, 2, 2]


@pytest.mark.parametrize("format", [1, 2, 3])
def test_an_earlier_recipe_file_keeps_its_meaning(format, tmp_path):
    (file := tmp_path / "r.yaml").write_text(f"format: {format}\nbase: aspp_decoder\ntile: 256\n")
    recipe = rsseg_tf.load_recipe(file)
    assert (recipe.optimizer.weight_decay, recipe.optimizer.lr, recipe.tile) == (0, 0.007, 256)
    assert typed_options(recipe.model, recipe.model_options) == {"multi_grid": None}
