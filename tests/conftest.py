import gc
import os
import sys
from pathlib import Path
from subprocess import PIPE
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import rsseg_tf
from benchmarks.lite_weights import write_lite_weights
from rsseg_tf.cli import main
from rsseg_tf.datasets.synthetic import write_town
from tests.forks import Fork
from tests.servers import s3_settings, serving
from tests.support import TINY, noise, patches, trace_faster, write, write_dataset

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
# For `make fuzz`: other examples at each run.
settings.register_profile(
    "wide", settings.get_profile("quick"), derandomize=False, max_examples=300
)
settings.load_profile(os.environ.get("RSSEG_TF_TEST_PROFILE", "quick"))

LONGEST = """
test_resume test_strategy test_quick test_experiments test_notebooks test_export test_train
test_contract test_stored_files test_demo_and_doctor test_auto_values test_vectorize
test_splits test_gestures test_objects test_safe_outputs
"""


def pytest_collection_modifyitems(items):
    """Begin with the longest files, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST.split())


def pytest_collection_finish():
    if "tensorflow" in sys.modules:
        trace_faster()
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Each training collects garbage, which would walk all that earlier files have left."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def forked_workers(monkeypatch):
    """The workers of an experiment need not import TensorFlow again."""
    monkeypatch.setattr(
        "rsseg_tf.experiments.schedule.worker.subprocess", SimpleNamespace(Popen=Fork, PIPE=PIPE)
    )


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["RSSEG_TF_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def lite_weights(tmp_path_factory):
    """The file of EfficientNet-Lite0, where `lite` finds it without the hub."""
    os.environ["RSSEG_TF_WEIGHTS"] = str(folder := tmp_path_factory.mktemp("weights"))
    return write_lite_weights(folder)


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """The dataset file of a small synthetic town."""
    return write_town(tmp_path_factory.mktemp("town"), side=160, train=3, val=1, test=2)


@pytest.fixture(scope="session")
def run(town, tmp_path_factory, own_cache):
    """A small finished run on the town's three bands, without height."""
    out = tmp_path_factory.mktemp("runs") / "run"
    overrides = TINY | {"inputs.heights": [], "steps": 150, "validate_every": 50}
    return rsseg_tf.train(town, "quick", out, overrides=overrides)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves the folder `served`, as http:// and as s3://."""
    monkeypatch.setattr("rsseg_tf.support.remote.replies.FIRST_PAUSE", 0.001)
    (tmp_path / "served").mkdir()
    with serving(tmp_path / "served") as own:
        for name, value in (s3_settings(own.host) | {"no_proxy": "127.0.0.1"}).items():
            monkeypatch.setenv(name, value)
        yield own


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("RSSEG_TF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set RSSEG_TF_TEST_DATA to a folder that holds dubai/ and spacenet/")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Run `rsseg-tf` in this process; return its status, standard output and standard error."""

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return call


@pytest.fixture
def scored(tmp_path):
    """A dataset of five test scenes, beside folders of `good` and `bad` maps."""
    for number in range(5):
        truth = patches(2, seed=number)
        write(tmp_path / f"i/{number}.tif", noise(1))
        write(tmp_path / f"l/{number}.tif", truth)
        write(tmp_path / f"e/{number}.tif", np.where(np.arange(64) < 8, truth, 9).astype("uint8"))
        write(tmp_path / f"good/{number}.tif", truth)
        write(tmp_path / f"bad/{number}.tif", np.where(np.arange(64) <= number, 1 - truth, truth))
    scenes = [{"image": "i/{n}.tif", "label": "l/{n}.tif", "eroded_label": "e/{n}.tif"}]
    return write_dataset(
        tmp_path,
        bands=["a"],
        classes=["x", "y", "never"],
        ignore=[9],
        scenes=scenes,
        splits={"test": "*"},
    )
