"""Each release's own code, from the git history, against today's."""

import io
import re
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest

import rsseg_tf
from tests.audit.plots import dataset, picture
from tests.support import ROOT, TINY, as_flags, finish, read, start, write

SETTINGS = {"tile": 64, "batch_size": 2, "steps": 8, "checkpoint_every": 4, "validate_every": 4}


def release(commit, folder):
    """Return a function that runs that release's `rsseg-tf`."""
    archive = subprocess.run(["git", "archive", commit, "rsseg_tf"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    code = "import os, rsseg_tf.cli as c; assert c.__file__.startswith(os.getcwd()); c.main()"

    def call(*arguments):
        process = start(*arguments, program=[sys.executable, "-c", code], fresh=True, cwd=folder)
        status, errors = finish(process)
        assert status == 0, errors

    return call


def assert_same(run, reference):
    ours, theirs = (np.load(max(own.glob("checkpoints/*.npz"))) for own in (run, reference))
    for name in theirs.files[1:]:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=1e-4)
    assert (run / "history.csv").read_text().count("\n") == SETTINGS["steps"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["5ab4b33", "be45ae6", "47f4587"])
def test_a_run_resumes_and_maps_as_under_its_release(commit, town, tmp_path, cli, monkeypatch):
    earlier, old = release(commit, tmp_path / "code"), tmp_path / "old"
    town = shutil.copytree(town.parent, tmp_path / "town") / town.name
    town.write_text(re.sub(r"format: \d+", "format: 1", town.read_text()))
    train = ["train", town, *as_flags(SETTINGS), "--out"]
    earlier(*train, old)
    exact = ["--precision", "float32"] if commit == "47f4587" else []
    outputs = ["--out", tmp_path / "maps", "--probabilities", tmp_path / "p"]
    earlier("predict", old, town, *outputs, *exact)

    stopped = shutil.copytree(old, tmp_path / "stopped")
    for path in (stopped / "model.keras", max(stopped.glob("checkpoints/*.npz"))):
        path.unlink()
    with monkeypatch.context() as without_weights:
        without_weights.delattr("rsseg_tf.published.files.hub_file")
        without_weights.delenv("RSSEG_TF_WEIGHTS")
        assert "resuming from step 4" in cli(*train, stopped)[2]
    if commit != "47f4587":  # whose DINOv2 now gets the tiles of a bank
        assert_same(stopped, old)

    rsseg_tf.predict(old, town, old / "maps", probabilities=old / "p", precision="float32")
    np.testing.assert_array_equal(*(read(own / "maps/test_1.tif") for own in (old, tmp_path)))
    np.testing.assert_allclose(*(read(own / "p/test_2.tif") for own in (old, tmp_path)), atol=1e-4)
    again = cli("predict", old, town, "--out", tmp_path / "maps", *exact)
    assert again[0] == 0 and "skipping 2" in again[2]


@pytest.mark.slow
def test_a_stopped_run_asks_before_it_goes_on_with_todays_reading_of_its_border(tmp_path, cli):
    pixels = picture()
    pixels[:, np.indices((64, 64)).sum(0) > 90] = 0
    write(tmp_path / "collared.tif", pixels)
    file = dataset(tmp_path, {"image": "collared.tif"}, format=2)
    train = ["train", file, *as_flags(TINY | SETTINGS | {"tile": 32}), "--out"]
    release("be45ae6", tmp_path / "code")(*train, old := tmp_path / "old")
    stopped = shutil.copytree(old, tmp_path / "stopped")
    for path in (stopped / "model.keras", max(stopped.glob("checkpoints/*.npz"))):
        path.unlink()
    status, _, errors = cli(*train, stopped)
    assert status == 2 and "[border]" in errors and "[other-pixels]" in errors
    status, _, errors = cli(*train, stopped, "--silence", "other-pixels")
    assert status == 0 and "resuming from step 4" in errors


@pytest.mark.slow
def test_a_stopped_run_of_the_first_paper_keeps_its_network_and_decay(town, tmp_path, cli):
    town = shutil.copytree(town.parent, tmp_path / "town") / town.name
    town.write_text(re.sub(r"format: \d+", "format: 3", town.read_text()))
    changes = SETTINGS | {"model_options.backbone": "resnet18", "pretrained": "none"}
    train = ["train", town, "--recipe", "aspp_decoder", *as_flags(changes), "--out"]
    release("47f4587", tmp_path / "code")(*train, old := tmp_path / "old")
    stopped = shutil.copytree(old, tmp_path / "stopped")
    for path in (stopped / "model.keras", max(stopped.glob("checkpoints/*.npz"))):
        path.unlink()
    assert "resuming from step 4" in cli(*train, stopped)[2]
    assert_same(stopped, old)
