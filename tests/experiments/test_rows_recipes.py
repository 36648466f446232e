"""The recipe that a row gets: its backbone, its weights, and what a stored run keeps."""

import json

import pytest

import rsseg_tf
from rsseg_tf.experiments import runner
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.jobs import JobList
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.scale import Scale, backbone_of
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.support.config import dump_yaml
from tests.support import ROOT

TIMM = "hf://timm/vgg16.tv_in1k"


def paper_of(name):
    return load_paper(ROOT / "experiments" / name)[0]


@pytest.fixture
def benchmark(town):
    return Benchmark("a", rsseg_tf.load_dataset(town))


def store_run(trial, recipe):
    trial.run.mkdir(parents=True)
    (trial.run / "model.keras").touch()
    (trial.run / "run.json").write_text(json.dumps({"format": 1, "versions": {"rsseg_tf": "0.1"}}))
    (trial.run / "recipe.yaml").write_text(dump_yaml(recipe.model_dump(mode="json")))


@pytest.mark.parametrize(
    ("model", "backbone"),
    [
        ("fsn", "vgg16"),
        ("segnet", "vgg16"),
        ("icnet", "resnet50"),
        ("lite_unet", "efficientnet_lite0"),
        ("dino_unet", "dinov2_small"),
        ("unet", None),
        ("dual_path", None),
    ],
)
def test_a_networks_backbone(model, backbone):
    assert backbone_of(rsseg_tf.load_recipe("fsn", {"model": model})) == backbone


def test_a_budget_shrinks_only_the_option_backbone():
    recipe = rsseg_tf.load_recipe("lite", {"model_options.encoder": "resnet101", "tile": 64})
    assert "model_options.backbone" not in Scale("resnet18").overrides(recipe)


def test_timms_vgg16_stands_in_for_keras_and_a_run_keeps_its_own(benchmark, tmp_path, monkeypatch):
    def offline(*_):
        raise Unavailable("no way")

    def trial(row, **options):
        return Trial(paper, benchmark, row, 0, Options(tmp_path, **options))

    paper = paper_of("fsn")
    monkeypatch.setattr(runner, "weights_file", offline)
    lacking = runner._without_keras_file(
        JobList(paper, [benchmark], Options(tmp_path), (), (), [0])
    )
    rows = {row: trial(row, unavailable=lacking) for row in ("fsn", "segnet", "fcn8s", "hsn")}
    assert [own.recipe.pretrained for own in rows.values()] == [TIMM, TIMM, TIMM, None]
    named = trial("fsn", unavailable=lacking, weights={"vgg16": "hf://a/b"})
    assert named.recipe.pretrained == "hf://a/b"
    store_run(rows["fsn"], rows["fsn"].recipe)
    store_run(rows["segnet"], trial("segnet").recipe)
    assert trial("fsn").recipe.pretrained == TIMM
    assert trial("segnet", unavailable=lacking).recipe.pretrained == "imagenet"


def test_a_run_from_before_the_multi_grid_keeps_its_network_and_its_key(benchmark, tmp_path):
    paper = paper_of("aspp_decoder")
    then = {"model_options": {}, "optimizer.weight_decay": 0}
    earlier = Trial(paper, benchmark, "aspp_decoder", 0, Options(tmp_path, then))
    resolved = {"model_options": {"backbone": "resnet101", "stem": "7x7"}}
    store_run(earlier, rsseg_tf.load_recipe(earlier.recipe, resolved))
    today = Trial(paper, benchmark, "aspp_decoder", 0, Options(tmp_path))
    assert today.key("test") == earlier.key("test") and len(today.kept) == 2
    anew = Trial(paper, benchmark, "aspp_decoder", 0, Options(tmp_path), anew=True)
    assert "multi_grid" in anew.recipe.model_options
