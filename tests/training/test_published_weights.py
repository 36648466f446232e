"""Trainings that start from timm's weights."""

import json
import shutil

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.models.registry import layout_option
from rsseg_tf.published.catalogue import BUILT_IN
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.recipe.choice import RecipeRequest
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.trainer import Trainer

RESNET50 = "hf://timm/resnet50.a1_in1k"
SHORT = {"tile": 32, "batch_size": 2, "steps": 2, "checkpoint_every": 1, "validation_pixels": 1}


@pytest.mark.parametrize(
    ("recipe", "overrides", "begun", "expected"),
    [
        ("aspp_decoder", {}, None, RESNET50),
        ("aspp_decoder", {}, RESNET50, RESNET50),
        ("aspp_decoder", {}, "imagenet", "imagenet"),
        ("aspp_decoder", {"pretrained": "imagenet"}, None, "imagenet"),
        ("aspp_decoder", {"model_options.layout": "keras"}, None, "imagenet"),
        ("subpixel_spp", {"model_options.backbone": "resnet18"}, None, "imagenet"),
        ("subpixel_spp", {"model_options.backbone": "resnet101"}, None, "imagenet"),
        ("dual_path", {"model": "icnet"}, None, None),
    ],
)
def test_the_weights_of_another_backbone(recipe, overrides, begun, expected):
    overrides = {"model_options.backbone": "resnet50"} | overrides
    chosen = (request := RecipeRequest(recipe, overrides)).recipe
    if begun:
        stored = rsseg_tf.load_recipe(recipe, overrides | {"pretrained": begun})
        chosen = request.to_resume(stored, same_release=False)
    assert chosen.pretrained == expected


@pytest.mark.parametrize(
    ("name", "weights", "is_timms"),
    [
        ("bisenet", "imagenet", True),
        ("icnet", "imagenet", False),
        ("icnet", RESNET50, True),
        ("fsn", "vgg.safetensors", True),
        ("fsn", "vgg.h5", False),
        ("lite_unet", "imagenet", False),
        ("unet", RESNET50, False),
    ],
)
def test_the_layout_follows_the_source(name, weights, is_timms):
    assert layout_option(name, {}, weights) == ({"layout": "timm"} if is_timms else {})


def test_an_address_in_a_recipe_file_is_no_path(tmp_path):
    (tmp_path / "r.yaml").write_text(f"base: aspp_decoder\npretrained: {RESNET50}@main\n")
    assert rsseg_tf.load_recipe(tmp_path / "r.yaml").pretrained == f"{RESNET50}@main"


def stop_after_one_step(monkeypatch, *arguments, **options):
    save = Trainer._checkpoint

    def save_and_stop(trainer):
        save(trainer)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "_checkpoint", save_and_stop)
        rsseg_tf.train(*arguments, **options)


def test_a_run_records_its_weights_and_is_planned_again_without_them(town, tmp_path, monkeypatch):

    rsseg_tf.weights(["resnet18"], tmp_path / "stock")
    overrides = SHORT | {"model": "bisenet", "pretrained": tmp_path / "stock"}

    def stop(trainer):
        raise KeyboardInterrupt

    monkeypatch.setattr(Trainer, "train", stop)
    with pytest.raises(KeyboardInterrupt):
        rsseg_tf.train(town, "subpixel_spp", tmp_path / "run", overrides=overrides)
    run, entry = Run(tmp_path / "run"), BUILT_IN["resnet18"]
    origin = run.record()["pretrained"]
    assert (origin["revision"], origin["sha256"]) == (entry.url.revision, entry.sha256)
    shutil.rmtree(tmp_path / "stock")
    recipe = rsseg_tf.load_recipe("subpixel_spp", overrides)
    plan = make_plan(rsseg_tf.load_dataset(town), recipe, run.recipe())
    assert plan.metadata.model_options["layout"] == "timm" and plan.recipe == run.recipe()


@pytest.mark.slow
def test_resuming_and_fine_tuning_need_no_download(town, tmp_path, monkeypatch):
    overrides = SHORT | {"model_options.backbone": "resnet50", "inputs.heights": ["ndsm"]}
    whole = rsseg_tf.train(town, "aspp_decoder", tmp_path / "whole", overrides=overrides)
    assert json.loads((whole / "run.json").read_text())["pretrained"]["source"] == RESNET50
    stop_after_one_step(monkeypatch, town, "aspp_decoder", tmp_path / "run", overrides=overrides)

    monkeypatch.delattr("rsseg_tf.published.files.hub_file")
    run = rsseg_tf.train(town, "aspp_decoder", tmp_path / "run", overrides=overrides)
    still = SHORT | {"optimizer.lr": 1e-30, "steps": 1}
    tuned = rsseg_tf.train(town, "aspp_decoder", tmp_path / "tuned", fine_tune=run, overrides=still)
    first, *others = (rsseg_tf.load_model(each).layers[-1] for each in (whole, run, tuned))
    for network in others:
        assert network.get_layer("block2_unit1_2").strides == (2, 2)
        assert network.get_layer("imagenet_preprocessing").picks == (0, 1, 2, 3)
        for ours, theirs in zip(network.trainable_weights, first.trainable_weights, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-20)
    shutil.rmtree(tmp_path)
