"""Keras's own ImageNet files, in Keras's own cache."""

import os
import sys
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from urllib.error import HTTPError

from filelock import FileLock

from rsseg_tf.errors import first_line
from rsseg_tf.published.catalogue import KerasWeights
from rsseg_tf.published.files import WeightsFile
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.retry import BUSY_STATUSES, ServerBusy, retry_after, retry_while_busy
from rsseg_tf.support.startup import load_tensorflow


def cache_path(entry: KerasWeights) -> Path:
    """Return where Keras keeps a file, without the seconds that importing Keras takes."""
    home = Path(os.environ.get("KERAS_HOME") or "~/.keras").expanduser()
    return home / "models" / entry.file_name


def keras_file(entry: KerasWeights) -> WeightsFile:
    """Have Keras download a file, unless it has it. Of several processes, only one downloads."""
    return retry_while_busy(lambda: _fetched(entry))


def _fetched(entry: KerasWeights) -> WeightsFile:
    load_tensorflow()
    import h5py
    from keras.src.utils import file_utils

    cached = cache_path(entry)
    with ExitStack() as stack:
        with suppress(OSError):  # a read-only cache has no writer to wait for
            stack.enter_context(FileLock(cached.with_name(f".{cached.name}.lock")))
        try:
            with redirect_stdout(sys.stderr):
                path = file_utils.get_file(
                    entry.file_name, entry.url, cache_subdir="models", file_hash=entry.md5
                )
            h5py.File(path).close()  # Keras knows no checksum of MobileNetV2
        except Exception as error:  # Keras raises a bare Exception for a failed download
            _discard_if_wrong(cached, entry)
            if isinstance(answer := error.__context__, HTTPError) and answer.code in BUSY_STATUSES:
                message = f"{entry.url}: the server is busy (status {answer.code})"
                raise ServerBusy(message, retry_after(answer.headers)) from error
            raise Unavailable(
                f"could not download the ImageNet weights of {entry.backbone} ({first_line(error)})"
            ) from error
    return WeightsFile(Path(path), entry.url)


def _discard_if_wrong(path: Path, entry: KerasWeights) -> None:
    """Keras keeps what it has downloaded, even after it has found it to be something else."""
    import h5py
    from keras.src.utils import file_utils

    with suppress(OSError):
        if entry.md5 and not file_utils.validate_file(path, entry.md5):
            path.unlink()
        try:
            h5py.File(path).close()
        except OSError:
            path.unlink()
