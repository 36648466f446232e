"""Loading TensorFlow without its start-up noise."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from rsseg_tf.errors import InputError
from rsseg_tf.support import cuda
from rsseg_tf.support.parallel import usable_cores


@contextmanager
def muted_stderr() -> Iterator[None]:
    """Hold back what native code writes to standard error; show it only if the block fails."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        except BaseException:
            sink.seek(0)
            os.write(saved, sink.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(saved, 2)
            os.close(saved)


@cache
def load_tensorflow() -> None:
    """Import TensorFlow and Keras, and warn of a GPU that they cannot use.

    Set TF_CPP_MIN_LOG_LEVEL=0 to see their start-up lines.
    """
    verbose = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "0"
    os.environ.setdefault("KERAS_BACKEND", "tensorflow")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if usable_cores() < (os.cpu_count() or 1):  # TensorFlow does not see a container's quota
        os.environ.setdefault("TF_NUM_INTRAOP_THREADS", str(usable_cores()))
    if cuda.driver_has_gpu():
        cuda.load_libraries()
    if "tensorflow" not in sys.modules and not verbose:
        with muted_stderr():
            import tensorflow as tf

            tf.config.list_physical_devices()
            tf.get_logger().setLevel(logging.ERROR)
    import keras
    import tensorflow as tf

    if cuda.driver_has_gpu() and not tf.config.list_physical_devices("GPU"):
        cuda.warn_of_no_gpu(cuda.why_tensorflow_has_no_gpu())
    if keras.backend.backend() != "tensorflow":
        raise InputError(
            f"Keras runs on '{keras.backend.backend()}' here; set KERAS_BACKEND=tensorflow"
        )
