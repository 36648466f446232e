"""Failures, signals and several processes, on a made-up paper with tiny networks."""

import csv
import json
import os
import signal
import sys

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.cli.experiment import main
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.report.claims import HELD, ONE_SEED, REVERSED, UNDECIDED, judge_score
from rsseg_tf.experiments.report.figures import class_errors
from rsseg_tf.experiments.schedule import worker
from rsseg_tf.experiments.schedule.status import Status
from rsseg_tf.experiments.trials import Options, Trial
from tests.support import ROOT, TINY, finish, start, wait_until

SCRIPT = [
    sys.executable,
    "-c",
    "import pathlib, sys; from rsseg_tf.cli.experiment import main;"
    "main(pathlib.Path(sys.argv[1]), sys.argv[2:])",
]


def write_paper(folder, **rows):
    table = {"title": "t", "benchmarks": ["potsdam"], "rows": list(rows)}
    content = {
        "title": "A made-up paper",
        "recipe": "quick",
        "set": TINY | {"batch_size": 2, "checkpoint_every": 2, "optimizer.name": "sgd"},
        "benchmarks": {"potsdam": {"with_clutter": True, "guide": []}},
        "rows": {name: {"label": name, "set": keys} for name, keys in rows.items()},
        "tables": {"1": table | {"measures": ["overall_accuracy"]}},
    }
    (folder / "rows.yaml").write_text(json.dumps(content))
    (folder / "reported.csv").write_text("table,benchmark,row,labels,measure,value,note\n")


def flags(town, folder):
    return ["--dataset", str(town), "--out", str(folder / "out"), "--engine", "tensorflow"]


def sources(folder):
    with next(folder.glob("out/tables/*.csv")).open() as file:
        return {row["method"]: row["source"].split(",")[0] for row in csv.DictReader(file)}


@pytest.mark.slow
@pytest.mark.parametrize("resumed", [False, True])
def test_a_row_that_is_killed_or_runs_out_of_memory_costs_no_other(
    resumed, town, tmp_path, capsys, monkeypatch, forked_workers
):
    def script(*more):
        with pytest.raises(SystemExit) as stop:
            main(tmp_path, [*flags(town, tmp_path), *more])
        return stop.value.code or 0, *capsys.readouterr()

    write_paper(
        tmp_path,
        killed={"schedule.power": 4},
        greedy={"schedule.power": 3, "recompute": True, "accumulate": 2},
        hungry={"schedule.power": 2, "recompute": True},
    )
    with monkeypatch.context() as patch:
        faulty = worker._START.replace(
            "serve()", "import tests.experiments.schedule.faults; serve()"
        )
        patch.setattr(worker, "_START", faulty)
        status, output, errors = script()
    assert status == 1, errors
    assert sources(tmp_path) == {"killed": "failed", "greedy": "failed", "hungry": "ours"}
    assert errors.index("greedy, seed 0: FAILED") < errors.index("training compact_unet")
    assert "killed failed: its process was killed by SIGKILL" in output
    assert "hungry: each batch of 2 was accumulated in 2 parts" in output
    assert "greedy failed: out of memory even with" in (tmp_path / "out/report.html").read_text()
    if not resumed:
        return

    status, output, errors = script("--row", "killed", "--row", "hungry", "--set", "accumulate=2")
    assert status == 0 and "skipping 1 finished" in errors and "resuming from step 2" in errors
    assert sources(tmp_path) == {"killed": "ours", "greedy": "failed", "hungry": "ours"}
    assert "accumulated in 2 parts from step 2 to the end" in output


@pytest.mark.slow
def test_two_processes_do_each_row_once(town, tmp_path):
    write_paper(tmp_path, a={}, b={"schedule.power": 2})
    for more in ([], ["--overwrite"]):
        both = [
            start(tmp_path, *flags(town, tmp_path), *more, program=SCRIPT, fresh=True)
            for _ in range(2)
        ]
        statuses, errors = zip(*map(finish, both), strict=True)
        assert statuses == (0, 0), errors
        assert "".join(errors).count("training compact_unet") == 2
        assert sources(tmp_path) == {"a": "ours", "b": "ours"}


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("to_all", [False, True])
def test_a_signal_saves_the_row_and_starts_no_other(number, to_all, town, tmp_path):
    write_paper(tmp_path, a={"steps": 100_000, "checkpoint_every": 100_000}, b={})
    process = start(
        tmp_path, *flags(town, tmp_path), program=SCRIPT, fresh=True, start_new_session=True
    )
    wait_until(lambda: list(tmp_path.glob("out/runs/*/a-seed0/history.csv")), process)
    (os.killpg if to_all else os.kill)(process.pid, number)
    status, errors = finish(process)
    assert status == 128 + number and "stopped and saved" in errors
    assert list(tmp_path.glob("out/runs/*/a-seed0/checkpoints/step-*.npz"))
    assert not list(tmp_path.glob("out/runs/*/b-seed0"))


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [
        ([[5, 6, 7], [6, 6, 7]], HELD),
        ([[-5, -6, -7], [-6, -6, -7]], REVERSED),
        ([[5, 6, 7]], ONE_SEED),
        ([[9, -6, 7]] * 2, UNDECIDED),
        ([[9]] * 2, UNDECIDED),
        ([[9, 8, 9], [-1, -1, -2]], UNDECIDED),
        ([[9, 8, 9], [1, 1, 2]], UNDECIDED),
    ],
)
def test_a_claim_holds_only_on_all_scenes_and_seeds(gains, verdict):
    def seeds(factor):
        def scene(gain):
            return {"full": {"confusion": [[50 + gain * factor, 50 - gain * factor], [0, 100]]}}

        return [{"scores": {"scenes": dict(enumerate(map(scene, own)))}} for own in gains]

    assert judge_score(seeds(1), seeds(0), "full", 1, 3)[1] == verdict


def test_errors_of_commission_and_omission():
    errors = class_errors(np.array([[8, 2, 0], [4, 6, 0], [0, 2, 0]]))
    np.testing.assert_allclose(errors, [[100 / 3, 40, np.nan], [20, 40, 100]])


def test_a_training_has_one_holder_at_a_time(town, tmp_path):
    paper, _ = load_paper(ROOT / "experiments/fsn")
    benchmark, options = Benchmark("a", rsseg_tf.load_dataset(town)), Options(tmp_path)
    plain, refined, other = (
        Status(Trial(paper, benchmark, r, 0, options)) for r in ("fsn", "crf", "hsn")
    )
    with plain.claimed() as first, refined.claimed() as second, other.claimed() as third:
        assert (first, second, third) == (True, False, True)
    with refined.claimed() as afterwards:
        assert afterwards
