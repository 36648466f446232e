"""What `quick` and `best` mean: with other networks, and without their weights."""

import json

import pytest

import rsseg_tf
from rsseg_tf.models.backbones.pretrained import check_weights
from rsseg_tf.published import files
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.training.recipe.choice import RecipeRequest
from rsseg_tf.training.recipe.schema import ENCODERS
from tests.support import as_flags
from tests.training.test_published_weights import stop_after_one_step

SHORT = {"tile": 32, "batch_size": 2, "steps": 2, "checkpoint_every": 1, "augment": {}}


def settings(recipe):
    return recipe.model_dump(exclude={"auto"})


@pytest.fixture
def unreachable(monkeypatch):
    """The repositories that cannot be had. At first that is all of them."""
    lacking, real = {"dinov2-small", "dinov2-base", "tf_efficientnet_lite0.in1k"}, files.hub_file

    def hub_file(address, *arguments, **options):
        if address.repository.partition("/")[2] in lacking:
            raise Unavailable(f"{address}: could not download it (no route)")
        return real(address, *arguments, **options)

    monkeypatch.setattr(files, "hub_file", hub_file)
    return lacking


@pytest.fixture
def without_lite(monkeypatch):
    monkeypatch.delenv("RSSEG_TF_WEIGHTS")


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "lite_unet"},
        {"model": "unet"},
        {"model_options.encoder": "resnet50"},
        {"model_options": {"encoder": "efficientnet_lite0"}},
        {"pretrained": "none"},
        {"pretrained": "imagenet"},
        {"pretrained": "/weights/lite0.pth"},
    ],
    ids=str,
)
def test_quick_with_another_network_has_the_settings_of_lite(changes, tmp_path):
    (file := tmp_path / "r.yaml").write_text(json.dumps({"base": "quick"} | changes))
    expected = settings(rsseg_tf.load_recipe("lite", changes))
    assert settings(rsseg_tf.load_recipe("quick", changes)) == expected
    assert settings(rsseg_tf.load_recipe(rsseg_tf.load_recipe("quick"), changes)) == expected
    assert settings(rsseg_tf.load_recipe(file)) == expected


@pytest.mark.parametrize("weights", ["w.h5", "none", "imagenet"])
def test_it_says_when_the_weights_change_the_network(weights, capsys):
    rsseg_tf.load_recipe("quick", {"pretrained": weights})
    assert f"pretrained={weights} rules out DINOv2" in (told := capsys.readouterr().err)
    assert "lite_unet" in told
    kept = rsseg_tf.load_recipe("quick", {"model": "dino_unet", "pretrained": weights})
    assert (kept.model, kept.crop, capsys.readouterr().err) == ("dino_unet", 160, "")


def test_a_file_may_state_a_fallback_of_its_own_and_what_is_set_stays(tmp_path):
    (file := tmp_path / "r.yaml").write_text("base: quick\nsteps: 9\nfallback: {tile: 96}")
    assert rsseg_tf.load_recipe(file).tile == 256
    recipe = rsseg_tf.load_recipe(
        rsseg_tf.load_recipe(file, {"optimizer.lr": 2}), {"model": "unet"}
    )
    assert (recipe.tile, recipe.steps, recipe.optimizer.lr, recipe.loss.dice) == (96, 9, 2, 0.5)


def test_best_takes_the_best_weights_that_can_be_had(unreachable):
    recipe, fallback = RecipeRequest("best", {"steps": 7}).to_begin()
    assert (recipe.model, recipe.pretrained, recipe.steps) == ("lite_unet", "imagenet", 7)
    assert fallback[:2] == ("dinov2_base", "lite") and recipe.tile == 160
    unreachable.remove("dinov2-small")
    recipe, fallback = RecipeRequest("best", {}).to_begin()
    assert recipe.model_options["encoder"] == fallback.instead == "dinov2_small"
    assert settings(RecipeRequest("best", {}).to_resume(recipe, fallback)) == settings(recipe)


@pytest.mark.parametrize("name", ["quick", "best"])
def test_the_fallback_trains_as_long_and_as_fast_as_lite(name, unreachable):
    keys = {"steps", "most_passes", "optimizer", "loss", "augment", "bank", "validate_every"}
    recipe, _ = RecipeRequest(name, {}).to_begin()
    assert recipe.model_dump(include=keys) == rsseg_tf.load_recipe("lite").model_dump(include=keys)


def test_quick_goes_on_without_any_weights_says_so_and_resumes_so(
    unreachable, without_lite, town, tmp_path, cli, monkeypatch, capsys
):
    short, run = SHORT | {"model_options": {"width": 4, "units": [0, 0]}}, tmp_path / "run"
    stop_after_one_step(monkeypatch, town, "quick", run, overrides=short)
    before, _, _ = capsys.readouterr().err.partition("training lite_unet")
    assert "dinov2_small could not be had" in before and "no route" in before
    unreachable.clear()
    status, _, errors = cli("train", town, "--out", run, *as_flags(short))
    assert status == 0 and "resuming from step 1" in errors
    assert "trained from scratch" in errors.splitlines()[-1]
    record = json.loads((run / "run.json").read_text())
    assert (record["fallback"]["instead"], record["pretrained"]) == ("scratch", None)


@pytest.mark.parametrize(
    ("recipe", "changes"),
    [
        ("quick", {"pretrained": "hf://facebook/dinov2-small"}),
        ("best", {"model_options.encoder": "dinov2_base"}),
        ("lite", {}),
    ],
)
def test_nothing_stands_in_for_weights_that_were_named(recipe, changes, unreachable, without_lite):
    chosen, fallback = RecipeRequest(recipe, changes).to_begin()
    assert fallback is None and chosen == rsseg_tf.load_recipe(recipe, changes)
    with pytest.raises(rsseg_tf.InputError, match=r"no route.*--set pretrained=FILE"):
        check_weights(
            chosen.model_options.get("encoder", ENCODERS[chosen.model]), chosen.pretrained
        )


def test_a_stock_of_weights_needs_no_network_and_is_checked(unreachable, tmp_path, monkeypatch):
    unreachable.remove("dinov2-small")
    (fetched,) = rsseg_tf.weights(["dinov2_small"], tmp_path)
    unreachable.add("dinov2-small")
    monkeypatch.setenv("RSSEG_TF_WEIGHTS", str(tmp_path))
    recipe, fallback = RecipeRequest("quick", {}).to_begin()
    assert (recipe.model, fallback) == ("dino_unet", None)
    fetched.path.write_bytes(b"<html>")
    with pytest.raises(rsseg_tf.InputError, match="does not have the published SHA-256"):
        RecipeRequest("quick", {}).to_begin()
