"""Real processes, really killed."""

import random
import re
import shutil
import signal
import sys
import time

import numpy as np
import psutil
import pytest

import rsseg_tf
from tests.support import TINY, as_flags, finish, limited, start, visible, wait_until

SETTINGS = TINY | {"model_options": {"width": 16, "units": [0, 1]}}
SETTINGS |= {"steps": 180, "validate_every": 20, "checkpoint_every": 7, "augment.mosaic": 0.5}


def command(town, out):
    return ["train", town, "--out", out, *as_flags(SETTINGS)]


def newest(out):
    return max((int(path.stem[5:]) for path in out.glob("checkpoints/step-*.npz")), default=0)


def assert_same_run(out, reference):
    for name in ("history.csv", "recipe.yaml"):
        assert (out / name).read_text() == (reference / name).read_text()
    pairs = zip(*(rsseg_tf.load_model(run).get_weights() for run in (out, reference)), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)
    last = [np.load(max(run.glob("checkpoints/*.npz"))) for run in (out, reference)]
    assert all(np.array_equal(last[0][name], last[1][name]) for name in last[1].files[1:])
    assert not list(out.rglob("*.partial"))


@pytest.fixture(scope="module")
def reference(town, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference") / "run"
    status, errors = finish(
        start(*command(town, out), program=[sys.executable, "-m", "rsseg_tf"], fresh=True)
    )
    assert status == 0
    others = [line for line in errors.splitlines() if not re.match(r"[a-z ]+: \d+%", line)]
    assert all(line.startswith(("training", "step", "absent")) for line in others), errors
    return out


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 2])
def test_sigkill_at_any_moment_changes_nothing(rounds, town, reference, tmp_path):
    out, rng = tmp_path / "run", random.Random(0)
    for while_saving in (False, True) * rounds:
        process, target = start(*command(town, out)), newest(out) + rng.randint(1, 25)
        wait_until(lambda target=target: newest(out) >= target, process)
        if while_saving:

            def caught_saving(process=process):
                if not list(out.glob("checkpoints/.step-*/draft")):
                    return False
                process.send_signal(signal.SIGSTOP)
                wait_until(lambda: psutil.Process(process.pid).status() == "stopped", process)
                unfinished = list(out.glob("checkpoints/.step-*/draft"))
                return bool(unfinished) or process.send_signal(signal.SIGCONT)

            wait_until(caught_saving, process)
        else:
            time.sleep(rng.uniform(0, 0.05))
        process.kill()
        assert finish(process)[0] == -signal.SIGKILL and not (out / "model.keras").exists()
    status, errors = finish(start(*command(town, out)))
    assert status == 0 and "resuming from step" in errors
    assert_same_run(out, reference)


def test_signals_a_second_process_a_full_disk_and_a_damaged_checkpoint(
    town, reference, tmp_path, cli
):
    out = tmp_path / "run"
    for number in (signal.SIGTERM, signal.SIGINT):
        process, target = start(*command(town, out)), newest(out) + 14
        wait_until(lambda target=target: newest(out) >= target, process)
        process.send_signal(signal.SIGSTOP)
        status, _, errors = cli(*command(town, out))
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        assert status == 2 and "another process" in errors
        status, errors = finish(process)
        assert status == 128 + number and f"saved at step {newest(out)};" in errors

    before = {path: path.read_bytes() for path in out.glob("checkpoints/*")}
    status, errors = finish(start(*command(town, out), program=limited("RLIMIT_FSIZE", 50_000)))
    assert status == 1 and "cannot be written" in errors and "Traceback" not in errors
    assert {path: path.read_bytes() for path in out.glob("checkpoints/*")} == before

    content = bytearray((damaged := max(out.glob("checkpoints/*.npz"))).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 600] = bytes(600)
    damaged.write_bytes(content)
    status, errors = finish(start(*command(town, out)))
    assert status == 0 and f"{damaged}: damaged" in errors
    assert_same_run(out, reference)


def test_only_damaged_checkpoints_do_not_mean_a_silent_restart(town, reference, tmp_path, cli):
    out = shutil.copytree(reference, tmp_path / "run")
    (out / "model.keras").unlink()
    for name in visible(out / "checkpoints"):
        (out / "checkpoints" / name).write_bytes(b"")
    status, _, errors = cli(*command(town, out))
    assert status == 2 and "every checkpoint is damaged" in errors


@pytest.mark.slow
def test_dropout_resumes_too(town, tmp_path, monkeypatch):
    from rsseg_tf.training.run.trainer import Trainer

    options = {
        "model": "enet",
        "steps": 4,
        "tile": 32,
        "checkpoint_every": 2,
        "overrides": {"predict.window": 32},
    }
    whole, save = rsseg_tf.train(town, "quick", tmp_path / "a", **options), Trainer._checkpoint
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Trainer, "_checkpoint", lambda self: (save(self), 1 / 0))
        rsseg_tf.train(town, "quick", tmp_path / "b", **options)
    assert_same_run(rsseg_tf.train(town, "quick", tmp_path / "b", **options), whole)
