"""Each strategy runs in processes of its own, on the CPU and on loopback."""

import json
import os
import shutil
import socket
import sys

import numpy as np
import pandas as pd
import pytest

import rsseg_tf
from rsseg_tf.raster.classes import ISPRS
from tests.support import TINY, as_flags, finish, read, start, wait_until, write

FEWEST = {"width": 8, "units": [0, 1]}  # each weight takes its time to trace, on each device
SETTINGS = TINY | {
    "model_options": FEWEST,
    "steps": 20,
    "checkpoint_every": 3,
    "optimizer": {"name": "sgd", "lr": 0.05, "weight_decay": 0.01},
    "loss.class_weights": "median_frequency",
    "sampling": {"method": "grid"},
}
TWO_DEVICES = [
    sys.executable,
    "-c",
    "import tensorflow as tf; from rsseg_tf.cli import main;"
    "tf.config.set_logical_device_configuration(tf.config.list_physical_devices('CPU')[0],"
    " [tf.config.LogicalDeviceConfiguration()] * 2); main()",
]


@pytest.fixture(scope="module")
def uneven(town, tmp_path_factory):
    """The town with most labels ignored, so that replicas get very different numbers of them."""
    folder = shutil.copytree(town.parent, tmp_path_factory.mktemp("uneven") / "town")
    for path in folder.glob("label/train_[12].tif"):
        colours = np.array(ISPRS.palette, "uint8")[read(path)]
        colours[np.arange(160) % 32 > 1] = 0
        write(path, np.moveaxis(colours, -1, 0), place=None)
    return folder / "dataset.yaml"


@pytest.fixture(scope="module")
def single(uneven, tmp_path_factory):
    return rsseg_tf.train(uneven, "quick", tmp_path_factory.mktemp("single"), overrides=SETTINGS)


def assert_close(out, single):
    assert json.loads((out / "run.json").read_text())["hardware"]["replicas"] == 2
    np.testing.assert_allclose(
        *(pd.read_csv(run / "history.csv").loss for run in (out, single)), rtol=1e-4
    )
    for ours, theirs in zip(
        *(rsseg_tf.load_model(run).get_weights() for run in (out, single)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)


def workers(*arguments, fresh_chief=False):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        cluster = {"worker": [f"127.0.0.1:{server.getsockname()[1]}" for server in (a, b)]}
    configs = (
        json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}}) for i in (0, 1)
    )
    return [
        start(*arguments, fresh=fresh_chief and i == 0, env=os.environ | {"TF_CONFIG": config})
        for i, config in enumerate(configs)
    ]


@pytest.mark.slow
def test_two_logical_devices_share_a_bank(uneven, tmp_path):
    options = FEWEST | {"taps": [1], "dropout": 0}
    settings = {key: value for key, value in SETTINGS.items() if key != "model"}
    settings |= {"model_options": options, "tile": 48, "bank.crop": 32, "steps": 6}
    flags = "--out", tmp_path / "two", *as_flags(settings)
    status, errors = finish(start("train", uneven, *flags, program=TWO_DEVICES, fresh=True))
    assert status == 0, errors
    single = rsseg_tf.train(uneven, "quick", tmp_path / "one", overrides=settings)
    assert_close(tmp_path / "two", single)


def test_two_logical_devices_match_one(uneven, single, tmp_path):
    status, errors = finish(
        start("train", uneven, "--out", tmp_path, *as_flags(SETTINGS), program=TWO_DEVICES)
    )
    assert status == 0, errors
    assert_close(tmp_path, single)


@pytest.mark.slow
def test_two_devices_with_accumulation_and_loss_scaling(town, tmp_path):
    settings = TINY | {"accumulate": 2, "precision": "mixed_float16", "steps": 30}
    settings |= {"model_options": FEWEST, "validation_pixels": 1}
    status, errors = finish(
        start("train", town, "--out", tmp_path, *as_flags(settings), program=TWO_DEVICES)
    )
    assert status == 0, errors
    loss = pd.read_csv(tmp_path / "history.csv").loss
    assert loss.tail(6).mean() < 0.9 * loss.head(3).mean()


@pytest.mark.slow
def test_muon_on_two_devices_and_on_two_workers_follows_one_device(town, tmp_path):
    settings = TINY | {"model_options": {"width": 16, "units": [0, 1]}}
    flags, outs = as_flags(settings), [tmp_path / name for name in ("one", "devices", "workers")]
    rsseg_tf.train(town, "quick", outs[0], overrides=settings)
    started = [start("train", town, "--out", outs[1], *flags, program=TWO_DEVICES)]
    results = list(map(finish, started + workers("train", town, "--out", outs[2], *flags)))
    assert [status for status, _ in results] == [0, 0, 0], results
    alone, *shared = (pd.read_csv(out / "history.csv").loss for out in outs)
    np.testing.assert_allclose(shared, [alone, alone], rtol=2e-3)


@pytest.fixture(scope="module")
def whole(uneven, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    results = list(map(finish, workers("train", uneven, "--out", out, *as_flags(SETTINGS))))
    assert [status for status, _ in results] == [0, 0], results
    return out


def test_two_workers_match_one_device(whole, single):
    assert_close(whole, single)
    assert len(list((whole / "logs").iterdir())) == 1


@pytest.mark.slow
def test_a_restart_resumes_after_a_worker_is_killed(uneven, whole, tmp_path):
    flags, out = as_flags(SETTINGS), tmp_path / "killed"
    chief, other = workers("train", uneven, "--out", out, *flags, fresh_chief=True)
    wait_until(lambda: list(out.glob("checkpoints/*.npz")), chief)
    other.kill()
    finish(other)
    status, errors = finish(chief)
    assert status == 1 and "lost contact" in errors and not (out / "model.keras").exists(), errors
    results = [finish(worker) for worker in workers("train", uneven, "--out", out, *flags)]
    assert all(status == 0 and "resuming from step" in errors for status, errors in results), (
        results
    )
    assert_close(out, whole)
