import numpy as np
import pytest

from rsseg_tf import InputError, load_recipe
from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.training.recipe import recipe_names
from rsseg_tf.training.step.schedules import learning_rate


def rates(name, steps, per_epoch=1):
    recipe = load_recipe(name)
    return [
        learning_rate(recipe.schedule, recipe.optimizer.lr, step, recipe.steps or 10**6, per_epoch)
        for step in steps
    ]


def test_each_papers_schedule():
    poly = np.array([1, 0.535887, 0.125893])  # (1 - t) ^ 0.9 at 0, 0.5 and 0.9
    assert rates("aspp_decoder", [0, 50_000, 90_000]) == pytest.approx(0.007 * poly, rel=1e-5)
    assert rates("dual_path", [0, 50_000, 90_000]) == pytest.approx(0.01 * poly, rel=1e-5)
    assert rates("subpixel_spp", [0, 15_000, 30_000]) == pytest.approx(
        [0.007, 0.00375167, 1e-6], rel=1e-5
    )
    assert rates("fsn", [0, 499, 500, 1000], per_epoch=100) == pytest.approx(
        [1e-5, 1e-5, 2e-6, 4e-7]
    )


def test_warm_up_then_cosine():
    schedule = load_recipe("quick", {"schedule.warmup": 0.1}).schedule
    assert [
        learning_rate(schedule, 1, step, 100, 1) for step in (0, 9, 10, 55, 100)
    ] == pytest.approx([0.1, 1, 1, 0.5, 0])


def test_each_papers_grid():
    def lefts(name):
        return sorted(
            {
                box.left
                for box in grid_tiles(
                    Box(0, 0, 6000, 6000), 512, load_recipe(name).sampling.overlap
                )
            }
        )

    assert lefts("aspp_decoder")[1] == lefts("dual_path")[1] == 448
    assert lefts("fsn")[1] == 256 and len(lefts("subpixel_spp")) == 13


def test_a_file_over_a_base(tmp_path):
    text = "base: dual_path\r\noptimizer: {lr: 1e-5}\r\npretrained: 'w\\a.h5'\r\nxla: yes\r\n"
    (tmp_path / "r.yaml").write_text(text, encoding="utf-16")
    recipe = load_recipe(tmp_path / "r.yaml")
    assert (recipe.optimizer.lr, recipe.optimizer.name, recipe.xla) == (1e-5, "adam", True)
    assert recipe.pretrained == str(tmp_path / "w/a.h5")


def test_another_model_drops_the_recipes_heads():
    assert load_recipe("dual_path", {"model": "unet"}).loss.head_weights is None


@pytest.mark.parametrize("name", recipe_names())
@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("optimizer.lrr", 1, "optimizer: unknown key 'lrr'; did you mean 'lr'"),
        ("tile", 10**6, "tile: .*8192"),
        ("optimizer.lr", "nan", "optimizer.lr"),
        ("augment.scale", [2, 1], "smallest, largest"),
        ("seed.x", 1, "seed"),
    ],
)
def test_mistakes_are_named(name, key, value, message):
    with pytest.raises(InputError, match=message):
        load_recipe(name, {key: value})


def test_every_networks_options_come_back_from_a_stored_recipe(tmp_path):
    from rsseg_tf.models.registry import names, typed_options, variant_options
    from rsseg_tf.support.config import dump_yaml

    for name in names():
        options = {key: option.default for key, option in variant_options(name).items()}
        recipe = load_recipe("scratch", {"model": name, "model_options": options})
        (tmp_path / "r.yaml").write_text(dump_yaml(recipe.model_dump(mode="json")))
        stored = load_recipe(tmp_path / "r.yaml").model_options
        assert typed_options(name, stored) == typed_options(name, options), name
