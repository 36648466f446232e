"""A driver that has a card, or a fault, on a machine whose TensorFlow has no GPU."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import rsseg_tf
from rsseg_tf.support import cuda
from rsseg_tf.support.startup import load_tensorflow

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CUDA's wheels are for Linux")


def forget_the_driver():
    for function in (cuda._driver_result, cuda.driver_has_gpu, load_tensorflow):
        function.cache_clear()


@pytest.fixture
def machine(monkeypatch):
    """`result` is that of cuInit. Only libraries that are named by their whole path load."""
    load_tensorflow()
    state = SimpleNamespace(result=0, loaded=[])

    def load(name):
        if name == "libcuda.so.1":
            return SimpleNamespace(cuInit=lambda flags: state.result)
        if not Path(name).is_absolute():
            raise OSError(name)
        return state.loaded.append(Path(name))

    monkeypatch.setattr(cuda, "ctypes", SimpleNamespace(CDLL=load))
    monkeypatch.setattr("tensorflow.config.list_physical_devices", lambda kind=None: [])
    monkeypatch.setattr("tensorflow.test.is_built_with_cuda", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    forget_the_driver()
    yield state
    forget_the_driver()


@pytest.mark.parametrize(("result", "cause"), [(0, "`gpu` extra"), (803, "CUDA error 803")])
def test_a_command_says_once_why_it_runs_on_the_cpu(
    result, cause, run, town, machine, tmp_path, cli
):
    machine.result = result
    status, _, errors = cli("predict", run, town, "--out", tmp_path / "maps")
    assert status == 0 and errors.count("running on the CPU") == 1 and cause in errors
    gpu = rsseg_tf.doctor()[-1]
    assert gpu.status == "FAILED" and cause in gpu.detail


@pytest.mark.parametrize(("result", "visible"), [(100, "0"), (34, "0"), (803, "")])
def test_no_card_or_a_hidden_one_is_no_reason_to_warn(
    result, visible, machine, monkeypatch, capsys
):
    machine.result = result
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    load_tensorflow()
    assert not capsys.readouterr().err and not machine.loaded


def test_the_wheels_libraries_are_loaded_by_their_paths(machine, tmp_path, monkeypatch, capsys):
    files = [
        tmp_path / "nvidia" / name
        for name in ("cuda_runtime/lib/libcudart.so.12", "cuda_nvrtc/lib/libnvrtc.so.12")
    ]
    for file in files:
        file.parent.mkdir(parents=True)
        file.touch()
    monkeypatch.syspath_prepend(tmp_path)
    load_tensorflow()
    assert machine.loaded[:2] == files
    assert "libnvJitLink.so.12" in (errors := capsys.readouterr().err) and "libcudart" not in errors
