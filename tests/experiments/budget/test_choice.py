"""What `--hours` chooses, on a made-up device whose speed is known."""

from dataclasses import replace

import pytest

import rsseg_tf
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.budget import choice, durations
from rsseg_tf.experiments.jobs import JobList
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.scale import Scale, backbone_of
from rsseg_tf.experiments.trials import Options
from tests.support import ROOT

WORK = {"resnet18": 1, "resnet50": 2, "resnet101": 3, "vgg16": 6, None: 6}  # for a pixel


class TrainingDevice:
    """Stands for the worker. A step of ResNet-18 on 4 tiles of 128 px takes `seconds`."""

    def __init__(self, seconds):
        self.seconds, self.timed = seconds, []

    def step(self, recipe):
        pixels = recipe.batch_size * recipe.tile**2 / (4 * 128**2)
        return self.seconds * WORK[backbone_of(recipe)] * pixels

    def call(self, function, trial, *_):
        if function is durations.multiply_adds_per_pixel:
            return WORK[backbone_of(trial.recipe)]
        self.timed.append(trial.row)
        return durations.Timing(10, self.step(trial.recipe))


@pytest.fixture
def fit(town, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "weights_problem", lambda *_: None)

    def call(name, hours, device, tables=(), heights=True, added=(), **overrides):
        paper = load_paper(ROOT / "experiments" / name)[0].with_models(added)
        data = rsseg_tf.load_dataset(town)
        if not heights:
            bare = {i: replace(scene, dsm=None, ndsm=None) for i, scene in data.scenes.items()}
            data = replace(data, scenes=bare)
        options = Options(tmp_path, overrides)

        def jobs_for(benchmark):
            return JobList(paper, [benchmark], options, (), tables, (0, 1))

        benchmark = choice.within_budget(
            paper, Benchmark("a", data), options, hours, jobs_for, device
        )
        return benchmark, [jobs[0].trial.recipe for jobs in jobs_for(benchmark).trainings]

    return call


@pytest.mark.parametrize(
    ("seconds", "hours", "scale"),
    [
        (0.01, 100, Scale()),
        (0.01, 20, Scale()),
        (0.01, 2, Scale("resnet50", 256)),
        (1, 2, Scale("resnet18", 128, 4)),
        (20, 2, Scale("resnet18", 64, 4)),
    ],
)
def test_the_largest_scale_that_fits_is_taken(seconds, hours, scale, fit):
    benchmark, recipes = fit("aspp_decoder", hours, device := TrainingDevice(seconds), tables=["4"])
    assert benchmark.scale[:3] == scale[:3] and len(recipes) == 4 and not benchmark.left_out
    assert {recipe.steps for recipe in recipes} == {benchmark.scale.steps or 100_000}
    share = sum(recipe.steps * device.step(recipe) for recipe in recipes) / (3600 * hours)
    assert 0.7 < share < 0.9 if hours < 100 else benchmark.scale.steps is None


def test_it_says_what_it_shrank_and_the_same_command_chooses_the_same(fit, capsys):
    benchmark, _ = fit("aspp_decoder", 2, TrainingDevice(1), tables=["4"])
    for words in ("resnet18 for resnet101", "128 px for 512", "4 for 6", "steps for 100,000"):
        assert words in benchmark.notes[0]
    assert benchmark.notes[0] in capsys.readouterr().err
    again, _ = fit("aspp_decoder", 2, faster := TrainingDevice(0.01), tables=["4"])
    assert again.scale == benchmark.scale and not faster.timed


def test_the_dearest_rows_are_left_out_without_being_timed(fit):
    benchmark, recipes = fit("aspp_decoder", 1, device := TrainingDevice(1), tables=["6"])
    assert set(benchmark.left_out) == {"fcn8s", "unet"} and not {"fcn8s", "unet"} & set(
        device.timed
    )
    assert recipes[0].steps >= choice.LEAST_STEPS
    assert "Left out for lack of time: FCN-8s; U-Net." in benchmark.notes


def test_an_added_row_is_never_left_out(fit):
    benchmark, recipes = fit("aspp_decoder", 1, TrainingDevice(1), tables=["5"], added=["segnet"])
    assert set(benchmark.left_out) == {"deeplab_v3plus"}
    assert {recipe.model for recipe in recipes} == {"aspp_decoder", "segnet"}


def test_rows_that_lack_a_height_or_their_weights_are_left_out(fit, monkeypatch):
    benchmark, _ = fit("fsn", 100, TrainingDevice(0.01), heights=False)
    assert benchmark.left_out == dict.fromkeys(("heavy", "middle", "no_l"), choice.NO_HEIGHT)
    assert "The dataset has no dsm, ndsm, so the rows train on what it has." in benchmark.notes
    monkeypatch.setattr(
        choice, "weights_problem", lambda name, _: name not in ("resnet18", None) and "no way"
    )
    benchmark, _ = fit("aspp_decoder", 1000, TrainingDevice(0.01), tables=["6"])
    assert benchmark.scale.backbone == "resnet18" and list(benchmark.left_out) == ["fcn8s"]
    with pytest.raises(rsseg_tf.InputError, match="nothing was trained: no way"):
        fit("fsn", 1, TrainingDevice(1))


def test_what_the_user_gives_stays(fit):
    _, recipes = fit("aspp_decoder", 2, TrainingDevice(1), tables=["4"], steps=70, tile=96)
    assert {(recipe.steps, recipe.tile) for recipe in recipes} == {(70, 96)}
