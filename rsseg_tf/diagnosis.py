"""`doctor`: what is installed, whether each device really trains, and the remedy where not."""

import platform
import shutil
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import Literal, NamedTuple

from rsseg_tf.crf.availability import HOW_TO_GET
from rsseg_tf.errors import first_line
from rsseg_tf.support import cuda
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cudnn import cudnn_advice
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.version import VERSION
from rsseg_tf.training.devices.hardware import list_devices, train_one_step

REQUIRED = (
    "tensorflow",
    "keras",
    "numpy",
    "rasterio",
    "pyogrio",
    "onnxruntime",
    "tf2onnx",
    "numba",
    "huggingface_hub",
    "safetensors",
)
OPTIONAL = {
    "pydensecrf2": f"for the papers' CRF engine, {HOW_TO_GET}",
    "distributed": "for predict --scheduler, install the `dask` extra",
}
CUDA_REMEDY = f"{cuda.INSTALL}; a GTX 1080 Ti also needs a driver up to branch 580"


class Check(NamedTuple):
    name: str
    status: Literal["ok", "missing", "FAILED"]  # what is missing can be done without
    detail: str


def doctor() -> list[Check]:
    """Check the installation and the devices."""
    system = f"Python {platform.python_version()}, {platform.platform()}, {usable_cores()} core(s)"
    checks = [Check("rsseg_tf", "ok", f"{VERSION} on {system}")]
    for name in (*REQUIRED, *OPTIONAL):
        try:
            checks.append(Check(name, "ok", version(name)))
        except PackageNotFoundError:
            remedy = OPTIONAL.get(name, "install rsseg_tf again")
            checks.append(Check(name, "missing" if name in OPTIONAL else "FAILED", remedy))
    unpacker = next(filter(shutil.which, ("unrar", "unar", "7z", "bsdtar")), None)
    remedy = "for Potsdam's DSM, install unrar or bsdtar"
    rar = Check("RAR", "ok", unpacker) if unpacker else Check("RAR", "missing", remedy)
    return [*checks, rar, _gdal(), _cache(), *_devices()]


def _gdal() -> Check:
    try:
        import rasterio

        rasterio.CRS.from_epsg(32633)
    except Exception as error:
        return Check(
            "GDAL", "FAILED", f"{first_line(error)}; unset PROJ_LIB, PROJ_DATA and GDAL_DATA"
        )
    return Check("GDAL", "ok", rasterio.__gdal_version__)


def _cache() -> Check:
    try:
        (folder := cache_folder("")).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        return Check("cache", "FAILED", f"{first_line(error)}; set RSSEG_TF_CACHE")
    return Check("cache", "ok", f"{folder}, {shutil.disk_usage(folder).free / 1e9:.0f} GB free")


def _devices() -> Iterator[Check]:
    try:
        devices = list_devices()
    except Exception as error:
        yield Check(
            "TensorFlow", "FAILED", f"does not load ({first_line(error)}); install it again"
        )
        return
    for name, kind in devices.items():
        try:
            train_one_step(name)
            yield Check(name, "ok", "trained one convolution step")
        except Exception as error:  # listing a device misses cuDNN faults, which show up here
            remedy = CUDA_REMEDY if kind == "GPU" else "install TensorFlow again"
            yield Check(name, "FAILED", cudnn_advice(error) or f"{first_line(error)}; {remedy}")
    if "GPU" in devices.values():
        return
    if cuda.driver_has_gpu() or cuda.driver_fault():
        yield Check("GPU", "FAILED", cuda.driver_fault() or cuda.why_tensorflow_has_no_gpu())
    else:
        remedy = "install a driver, check CUDA_VISIBLE_DEVICES, or in Docker pass --gpus all"
        yield Check("GPU", "missing", f"no NVIDIA driver shows one; {remedy}")
