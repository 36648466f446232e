"""A network of the user's as a row of a paper's tables."""

import csv
import json
import sys

import numpy as np
import pytest
from distributed import LocalCluster

import rsseg_tf
from rsseg_tf import models
from rsseg_tf.cli.experiment import main
from rsseg_tf.experiments import reproduce
from rsseg_tf.experiments.benchmarks import benchmarks_without_files, dataset_benchmark
from rsseg_tf.experiments.costs import count_size
from rsseg_tf.experiments.jobs import JobList, ResultTable
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.report.tables import format_table
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.models import registry
from rsseg_tf.support import plugins
from rsseg_tf.support.plugin_snapshot import PluginSnapshot
from rsseg_tf.training.devices.memory_budget import ChannelCounts
from tests.support import ROOT, read

PAPERS = ("aspp_decoder", "fsn", "subpixel_spp", "dual_path")
PLUGIN = """
import keras
from rows_factor import FACTOR
from rsseg_tf import models

class Stretch(keras.layers.Layer):
    def call(self, x):
        return x * FACTOR

@models.register("mine")
def mine(num_classes, in_channels):
    image = keras.Input((None, None, in_channels))
    return keras.Model(image, Stretch()(keras.layers.Conv2D(num_classes, 1)(image)))
"""
# The paper's own row is made small too. That leaves an added row its network.
SHORT = {"model": "plain", "steps": 2, "tile": 64, "batch_size": 2, "pretrained": "none"}
PLAIN = """
@models.register("plain")
def plain(num_classes, in_channels):
    return keras.Sequential([keras.layers.Conv2D(num_classes, 3, padding="same")])
"""


@pytest.fixture(autouse=True)
def own_registrations(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {})
    monkeypatch.setattr(plugins, "_loaded", {})
    monkeypatch.setattr(sys, "path", sys.path[:])
    yield
    for name in ("rows_plugin", "rows_factor"):
        sys.modules.pop(name, None)


def write_plugin(folder, text=PLUGIN + PLAIN):
    folder.mkdir(exist_ok=True)
    (folder / "rows_factor.py").write_text("FACTOR = 2")
    (folder / "rows_plugin.py").write_text(text)
    return folder / "rows_plugin.py"


def test_changed_code_has_another_key(town, tmp_path):
    def key(text):
        plugins.load_plugins([write_plugin(tmp_path, text)])
        return Trial(paper, dataset_benchmark(town), "mine", 0, Options(tmp_path)).key("test")

    paper = load_paper(ROOT / "experiments/fsn")[0].with_models(["mine"])
    assert key(PLUGIN) == key(f"# A comment.{PLUGIN}") != key(PLUGIN.replace("* F", "* -F"))


@pytest.mark.slow
def test_an_added_row_is_trained_scored_and_trained_again_when_its_code_changes(
    town, tmp_path, capsys, forked_workers
):
    def script(text):
        flags = ["--dataset", town, "--out", out, "--table", 2, "--engine", "tensorflow"]
        flags += ["--plugin", write_plugin(tmp_path, text + PLAIN), "--add-model", "mine"]
        flags += [f"--set={key}={value}" for key, value in SHORT.items()]
        with pytest.raises(SystemExit) as stop:
            main(ROOT / "experiments/aspp_decoder", list(map(str, flags)))
        errors = capsys.readouterr().err
        assert not stop.value.code, errors
        with next(out.glob("tables/*.csv")).open() as file:
            return {row[0]: row[1:3] for row in csv.reader(file)}, errors

    out = tmp_path / "out"
    table, _ = script(PLUGIN)
    (run,) = out.glob("runs/*/mine-seed0")
    scores = [rsseg_tf.evaluate(town, maps) for maps in sorted(out.glob("runs/*/*/maps/*"))]
    theirs, ours = (own["full"]["overall_accuracy"] for own in scores)
    assert table["method"] == ["ASPP decoder", "mine"] and table["OA"][1] == f"{ours:.3f}"
    assert table["OA difference"][1].startswith(f"{ours - theirs:+.3f} [")
    recipe = rsseg_tf.load_recipe(run / "recipe.yaml")
    assert (recipe.model, recipe.optimizer.lr, recipe.predict.overlap) == ("mine", 0.007, 0)

    again, errors = script(f"# A comment changes nothing.{PLUGIN}")
    assert again == table and "skipping 2 finished" in errors
    _, errors = script(PLUGIN.replace("* FACTOR", "* -FACTOR"))
    assert "skipping 1 finished" in errors and errors.count("training mine") == 1
    codes = {json.loads(path.read_text())["code"] for path in run.parent.glob("mine-*/run.json")}
    assert len(codes) == 2


@pytest.mark.parametrize("name", PAPERS)
def test_an_added_row_is_in_every_table_and_is_never_reported(name, tmp_path, monkeypatch):
    def results(table):
        def result(right):
            scenes = {
                i: {kind: {"confusion": [[right, 10 - right], [0, 0]]} for kind in kinds}
                for i in "ab"
            }
            scores = {kind: {"overall_accuracy": right / 10} for kind in kinds}
            return {"scores": scores | {"scenes": scenes, "eroded_by": ""}, "size": {}, "notes": []}

        kinds = ("full", "eroded")
        return {row: [result({"mine": 9, name: 7}.get(row, 1))] for row in table.trials}

    models.register("mine")(lambda num_classes, in_channels: None)
    paper, reported = load_paper(ROOT / "experiments" / name)
    for number, table in paper.tables.items():
        if not table.is_sizes_only:
            changes = {"measures": ("overall_accuracy",), "transpose": False}
            paper.tables[number] = table.model_copy(update=changes)
    paper = paper.with_models(["mine"])
    monkeypatch.setattr(ResultTable, "results", results)
    jobs = JobList(paper, benchmarks_without_files(paper), Options(tmp_path), [name], (), [0])
    assert {job.trial.row for job in jobs.jobs} == {name, "mine"}
    for table in jobs.result_tables:
        lines = [line for line in format_table(paper, table, reported).cells if line[0] == "mine"]
        assert [line[2] for line in lines] == ["ours"] * len(table.table.labels)
        gain = "+20.00 [+20.00, +20.00]" if paper.percent else "+0.200 [+0.200, +0.200]"
        assert table.table.is_sizes_only or lines[0][-1].startswith(gain)


def test_an_added_row_gets_the_weights_and_options_that_its_builder_takes(tmp_path):
    def recipe(row):
        options = Options(tmp_path, {"model_options.backbone": "resnet50"})
        return Trial(paper, benchmarks_without_files(paper)[0], row, 0, options).recipe

    models.register("bare")(lambda num_classes, in_channels: None)
    models.register("on_resnet")(lambda num_classes, in_channels, backbone="", weights=None: None)
    paper = load_paper(ROOT / "experiments/aspp_decoder")[0].with_models(["bare", "on_resnet"])
    assert (recipe("bare").pretrained, recipe("bare").model_options) == (None, {})
    assert recipe("on_resnet").pretrained == recipe("aspp_decoder").pretrained
    assert recipe("on_resnet").model_options == {"backbone": "resnet50"}


def test_sizes_that_cannot_be_counted_are_left_blank(tmp_path):
    def size(name):
        return count_size(rsseg_tf.load_recipe("fsn", {"model": name}), ChannelCounts(2, 3, 0))

    dense = '\nmodels.register("dense")(lambda n, c: keras.Sequential([keras.layers.Dense(n)]))'
    plugins.load_plugins([write_plugin(tmp_path, PLUGIN + PLAIN + dense)])
    plain = size("plain")
    assert (plain["multiply_adds"], plain["receptive_field"]) == (512**2 * 9 * 3 * 2, 3)
    assert size("mine")["receptive_field"] is None and size("dense")["multiply_adds"] is None


@pytest.mark.parametrize(("name", "message"), [("crf", "a row of that name"), ("nine", "--plugin")])
def test_a_name_that_is_taken_or_unknown_is_refused(name, message, town, tmp_path):
    with pytest.raises(rsseg_tf.InputError, match=message):
        reproduce("aspp_decoder", tmp_path, dataset=town, add_models=[name])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_dask_workers_are_sent_the_plugin(town, tmp_path, monkeypatch):
    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **addresses) as cluster:
        plugins.load_plugins([file := write_plugin(tmp_path / "code")])
        options = {"overrides": SHORT, "engine": "tensorflow"}
        options |= {"scheduler": cluster.scheduler_address}
        reproduce(
            "fsn", tmp_path, dataset=town, tables=[5], rows=["mine"], add_models=["mine"], **options
        )
        (maps,) = tmp_path.glob("runs/*/mine-seed0/maps/*")
        run, split = maps.parents[1], {"split": "val", "engine": "tensorflow"}
        local = rsseg_tf.predict(run, town, tmp_path / "local", **split)
        np.testing.assert_array_equal(read(local[0]), read(maps / local[0].name))

        # A worker that cannot find the files, as on another machine.
        taken = PluginSnapshot.take()
        monkeypatch.setattr(PluginSnapshot, "take", lambda: taken)
        file.parent.rename(tmp_path / "gone")
        with cluster.get_client() as client:
            client.restart()
        far = rsseg_tf.predict(run, town, tmp_path / "far", scheduler=options["scheduler"], **split)
        np.testing.assert_array_equal(read(local[0]), read(far[0]))
