"""NVIDIA's driver and CUDA's libraries: helping TensorFlow to them, and why it has no GPU."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from rsseg_tf.errors import listing
from rsseg_tf.support.console import note

INSTALL = "install the `gpu` extra (pip install '.[gpu]')"
_STUB_DRIVER, _NO_DEVICE = 34, 100  # results of cuInit
# Each after those that it needs.
_LIBRARIES = (
    "libcudart.so.12",
    "libnvJitLink.so.12",
    "libnvrtc.so.12",
    "libcublasLt.so.12",
    "libcublas.so.12",
    "libcufft.so.11",
    "libcusparse.so.12",
    "libcusolver.so.11",
    "libcudnn.so.9",
)


@cache
def _driver_result() -> int:
    try:
        return int(ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1").cuInit(0))
    except OSError:
        return _NO_DEVICE


def driver_fault() -> str | None:
    """Say why a driver that is installed does not start. Having no card to show is no fault."""
    result, is_hidden = _driver_result(), os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if result in (0, _STUB_DRIVER, _NO_DEVICE) or is_hidden:
        return None
    return (
        f"the NVIDIA driver does not start (CUDA error {result}); see what nvidia-smi says, and "
        "restart the machine if the driver was updated"
    )


@cache
def driver_has_gpu() -> bool:
    """Ask without TensorFlow, and warn of a driver that does not start."""
    if fault := driver_fault():
        warn_of_no_gpu(fault)
    return _driver_result() == 0


def warn_of_no_gpu(reason: str) -> None:
    note(f"running on the CPU, as {reason}. CUDA_VISIBLE_DEVICES='' hides this note")


def load_libraries() -> list[str]:
    """Load CUDA from its wheels, or else from the system; return the libraries that neither has.

    TensorFlow searches only some of the wheels' folders, but finds by name what is already loaded.
    """
    spec, missing = find_spec("nvidia"), []
    folders = (spec and spec.submodule_search_locations) or ()
    for name in _LIBRARIES:
        in_wheels = (path for folder in folders for path in Path(folder).glob(f"*/lib/{name}"))
        try:
            ctypes.CDLL(next(map(str, in_wheels), name))
        except OSError:
            missing.append(name)
    return missing


def why_tensorflow_has_no_gpu() -> str:
    """For a machine whose driver has one."""
    import tensorflow as tf

    lead = "the NVIDIA driver has a GPU, but"
    if sys.platform == "win32":
        return f"{lead} TensorFlow uses none on Windows; run it in WSL 2"
    if not tf.test.is_built_with_cuda():
        return f"{lead} this TensorFlow has no CUDA; only `tensorflow` on x86-64 Linux has it"
    if missing := load_libraries():
        return f"{lead} CUDA's {listing(missing, 2)} cannot be loaded; {INSTALL}"
    return f"{lead} TensorFlow rejects it; TF_CPP_MIN_LOG_LEVEL=0 shows why"
