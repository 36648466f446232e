"""cuDNN's failure on a card that it has dropped, which reads much like a lack of memory."""

import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

from rsseg_tf.support.cuda import INSTALL
from rsseg_tf.support.memory import is_out_of_memory

PACKAGE = "nvidia-cudnn-cu12"
_SIGNS = re.compile(
    "No algorithm worked|Failed to get convolution algorithm|CUDNN_STATUS_\\w*ARCH_MISMATCH"
)


def cudnn_advice(error: BaseException) -> str | None:
    """Name the cause and the remedy, if cuDNN could run no convolution and memory was not why."""
    sign = _SIGNS.search(str(error))
    if not sign or is_out_of_memory(error):
        return None
    installed = ""
    with suppress(PackageNotFoundError):
        installed = f" {version(PACKAGE)}"
    return (
        f"cuDNN{installed} cannot run a convolution on this GPU ({sign[0]}). From 9.11 on, it no "
        f"longer supports older cards such as the GTX 1080 Ti: for those, {INSTALL}, "
        "which pins an older one. On a newer card, stop other programs that use it, and run "
        "`rsseg-tf doctor`"
    )
