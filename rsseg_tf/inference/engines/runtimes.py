"""What runs the network: TensorFlow, or ONNX Runtime, which is faster on a CPU."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.errors import RunError
from rsseg_tf.saved.onnx_form.session import onnx_session, precision_of
from rsseg_tf.support.cudnn import cudnn_advice
from rsseg_tf.support.memory import is_out_of_memory
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.remote.remote_file import InputPath


@dataclass(frozen=True)
class Engine:
    """`run` maps (1, H, W, channels) raw values to logits; `threads` may call it at once."""

    run: Callable[[np.ndarray], np.ndarray]
    threads: int
    batch: int = 1  # the windows that a thread takes at a time
    precision: str = "float32"  # in which it runs, whatever was asked for


@dataclass(frozen=True)
class BatchEngine:
    """`probabilities` maps up to `batch` windows to (N, planes, H, W).

    Its second argument says whether to average over flips and turns.
    """

    probabilities: Callable[[np.ndarray, bool], np.ndarray]
    threads: int
    batch: int
    precision: str = "float32"


class CalibrationTile(NamedTuple):
    x: np.ndarray  # (1, H, W, channels)
    valid: np.ndarray  # (H, W): the pixels that count


def onnx_engine(path: InputPath | bytes, window: int | None, any_size: bool = False) -> Engine:
    """With `any_size`, `window` is only the largest side."""
    # Windows side by side, one a core, beat one window across the cores, but take more memory.
    threads = min(usable_cores(), 4, max(1, 2048**2 // (window or 1) ** 2))
    run = onnx_session(path, usable_cores() - threads + 1, window, any_size)
    return Engine(run, threads, precision=precision_of(path))


def traced_for(model: Any, window: int | None) -> Any:
    """Return the model as a graph for one window, with all its outputs side by side."""
    import tensorflow as tf

    from rsseg_tf.models.layers.convolution import forward_only

    with forward_only():
        function = tf.function(
            lambda x: tf.concat(tf.nest.flatten(model(x, training=False)), -1), autograph=False
        )
        return function.get_concrete_function(
            tf.TensorSpec((1, window, window, model.input_shape[-1]))
        )


def tensorflow_engine(model: Any, window: int | None) -> Engine:
    import tensorflow as tf

    traced = traced_for(model, window)

    def run(x: np.ndarray) -> np.ndarray:
        try:
            return traced(tf.constant(x)).numpy()
        except tf.errors.OpError as error:
            if is_out_of_memory(error):
                raise MemoryError from error
            if advice := cudnn_advice(error):
                raise RunError(advice) from error
            raise

    return Engine(run, min(usable_cores(), 2))
