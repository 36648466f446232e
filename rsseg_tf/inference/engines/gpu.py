"""The engine for GPUs: batches of windows on every device, with softmax and flips there too."""

import math
from collections.abc import Sequence
from itertools import product
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.errors import RunError
from rsseg_tf.inference.engines.runtimes import BatchEngine, traced_for
from rsseg_tf.support.console import note
from rsseg_tf.support.cudnn import cudnn_advice
from rsseg_tf.support.memory import is_out_of_memory
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.startup import load_tensorflow, muted_stderr

IN_FLIGHT = 2  # batches for each device, so that one is copied while the other is computed
MOST_PIXELS = 1 << 22  # of a batch: enough to fill any card, and a bound on the host's memory
LIVE_TENSORS = 8  # the largest so many activations stand for a pass's peak and cuDNN's workspace
AGREEING_SHARE = 0.995  # of the first batch's labels, between float16 and float32


class Device(NamedTuple):
    name: str
    memory: float  # bytes
    half: bool  # whether float16 is faster on it


def several_devices() -> list[Device]:
    """Return the visible GPUs, or else the logical CPUs if there are several."""
    load_tensorflow()
    import tensorflow as tf
    from tensorflow.python.client.device_lib import list_local_devices

    with muted_stderr():
        if not (gpus := tf.config.list_logical_devices("GPU")):
            cpus = tf.config.list_logical_devices("CPU")
            return [Device(cpu.name, 1 << 30, False) for cpu in cpus if len(cpus) > 1]
        memory = min(own.memory_limit for own in list_local_devices() if own.device_type == "GPU")
    # Tensor cores came with 7.0. A GTX 1080 Ti is 6.1, and far slower in float16.
    details = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    half = all(own.get("compute_capability", (0, 0)) >= (7, 0) for own in details)
    return [Device(gpu.name, memory, half) for gpu in gpus]


def _bytes_a_window(model: Any, window: int) -> int:
    operations = traced_for(model, window).graph.get_operations()
    shapes = (out.shape for op in operations for out in op.outputs)
    sizes = [math.prod(shape) for shape in shapes if shape.is_fully_defined()]
    return 4 * sum(sorted(sizes)[-LIVE_TENSORS:])


def in_16_bits(model: Any, policy: str = "mixed_float16") -> Any:
    """Raw pixel values and the logits stay in float32."""
    from rsseg_tf.models.layers.heat import SplitHeat
    from rsseg_tf.models.layers.inputs import Channels, SizeCheck
    from rsseg_tf.models.layers.kernel_head import KernelHead
    from rsseg_tf.models.layers.rims import JoinRims

    for layer in model.layers:
        if hasattr(layer, "layers"):
            in_16_bits(layer, policy)
        elif (
            not isinstance(layer, Channels | SizeCheck | JoinRims | SplitHeat | KernelHead)
            and layer.name != "logits"
        ):
            layer.dtype_policy = policy
    return model


def _traced(model: Any) -> Any:
    import tensorflow as tf

    from rsseg_tf.models.layers.convolution import forward_only

    def planes(x: tf.Tensor) -> tf.Tensor:
        with forward_only():
            outputs = tf.nest.flatten(model(x, training=False))
        logits, *others = (tf.cast(output, tf.float32) for output in outputs)
        parts = [tf.nn.softmax(logits), *map(tf.sigmoid, others)]
        return tf.transpose(tf.concat(parts, -1), (0, 3, 1, 2))

    once = tf.function(planes, [tf.TensorSpec(model.input_shape)], autograph=False)

    def run(x: tf.Tensor, tta: bool) -> tf.Tensor:
        if not tta:
            return once(x)
        total = 0.0
        for turned, axes in product((False, True), ([], [1], [2], [1, 2])):
            view = tf.transpose(x, (0, 2, 1, 3)) if turned else x
            result = tf.reverse(once(tf.reverse(view, axes)), [axis + 1 for axis in axes])
            total += tf.transpose(result, (0, 1, 3, 2)) if turned else result
        return total / 8

    return run


class _Replica:
    """The model on one device. It falls back to float32 for good if float16 disagrees."""

    def __init__(self, path: InputPath, device: Device) -> None:
        import tensorflow as tf

        from rsseg_tf.saved.keras_file import load_model

        self._device, self._checked = device, False
        with tf.device(device.name):
            self.model = load_model(path)
            self._full = _traced(self.model)
            self._half = _traced(in_16_bits(load_model(path))) if device.half else None

    def __call__(self, x: np.ndarray, tta: bool) -> np.ndarray:
        import tensorflow as tf

        try:
            with tf.device(self._device.name):
                return self._run(tf.identity(x), tta)
        except tf.errors.OpError as error:
            if not is_out_of_memory(error):
                if advice := cudnn_advice(error):
                    raise RunError(advice) from error
                raise
        if len(x) == 1:
            raise MemoryError
        return np.concatenate([self(part, tta) for part in np.array_split(x, 2)])

    def _run(self, x: Any, tta: bool) -> np.ndarray:
        import tensorflow as tf

        if (half := self._half) is not None:
            result = half(x, tta)
            sound = bool(tf.math.is_finite(tf.reduce_sum(result)))
            if sound and not self._checked:
                classes = tf.nest.flatten(self.model.outputs)[0].shape[-1]
                a, b = (tf.argmax(own[:, :classes], 1) for own in (result, self._full(x, tta)))
                sound = self._checked = bool(np.mean(a == b) >= AGREEING_SHARE)
            if sound:
                return result.numpy()
            self._half = None
            note(f"{self._device.name}: this model's results change in float16; using float32")
        return self._full(x, tta).numpy()


def device_engine(path: InputPath, window: int, devices: Sequence[Device]) -> BatchEngine:
    """Return an engine that gives each batch to the next device that is free."""
    replicas = [_Replica(path, device) for device in devices]
    free: SimpleQueue[_Replica] = SimpleQueue()
    for replica in replicas * IN_FLIGHT:
        free.put(replica)
    model = replicas[0].model
    room = min(device.memory for device in devices) / IN_FLIGHT / _bytes_a_window(model, window)

    def probabilities(x: np.ndarray, tta: bool) -> np.ndarray:
        replica = free.get()
        try:
            return replica(x, tta)
        finally:
            free.put(replica)

    batch = max(1, int(min(room, MOST_PIXELS // window**2)))
    precision = "auto" if any(device.half for device in devices) else "float32"
    return BatchEngine(probabilities, IN_FLIGHT * len(devices), batch, precision)
