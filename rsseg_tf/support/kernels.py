"""Which kernels run on the CPU.

TensorFlow takes oneDNN's only on recent processors. With plain AVX2 they train faster too, but
convolve a batch of one image a thousand times slower. The choice holds for the whole process, so it
is made only in one that does nothing but train.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_only_training = False


def processor_has(feature: str) -> bool:
    """Whether Linux lists an instruction set, such as "avx2"."""
    with suppress(OSError):
        return feature in Path("/proc/cpuinfo").read_text().split()
    return False


def only_training() -> None:
    """Say that this process ends with its one training."""
    global _only_training
    _only_training = True


def ask_for_onednn() -> None:
    """Turn oneDNN on if that is still possible, is safe, and was not decided by the user."""
    if _only_training and "tensorflow" not in sys.modules and processor_has("avx2"):
        os.environ.setdefault(ONEDNN, "1")


def was_asked_for_onednn() -> bool:
    return os.environ.get(ONEDNN) == "1"


def has_fast_int8() -> bool:
    """Whether ONNX Runtime multiplies bytes faster than floats: with AVX2, or ARM's dot product."""
    from numpy._core._multiarray_umath import __cpu_features__ as features

    return bool(features.get("AVX2") or features.get("ASIMDDP"))
