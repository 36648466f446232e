"""Finding the devices, and proving that one can train."""

import platform
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from rsseg_tf.support.memory import GIB, machine_memory
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.startup import load_tensorflow, muted_stderr


class TrainingDevice(NamedTuple):
    name: str
    gib: float  # of each replica
    replicas: int


def training_device() -> TrainingDevice:
    """Describe what `train` would run on: the visible GPUs, by the smallest, or else the CPU."""
    load_tensorflow()
    from tensorflow.python.client.device_lib import list_local_devices

    from rsseg_tf.training.devices.strategy import default_strategy, describe_devices

    strategy = default_strategy()
    replicas = strategy.num_replicas_in_sync
    with muted_stderr():
        limits = [each.memory_limit for each in list_local_devices() if each.device_type == "GPU"]
    if limits:
        return TrainingDevice(describe_devices(strategy)["gpus"][0], min(limits) / GIB, replicas)
    name = platform.processor() or "CPU"
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    return TrainingDevice(
        f"{usable_cores()} core(s) of {name}", machine_memory() / GIB / replicas, replicas
    )


def on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function whose tensors must not take a GPU's memory, which is never given back."""
    load_tensorflow()
    import tensorflow as tf

    with tf.device("CPU"):
        return function(*arguments)


def list_devices() -> dict[str, str]:
    """Return the type, "CPU" or "GPU", of each device by its name."""
    load_tensorflow()
    import tensorflow as tf

    with muted_stderr():
        return {device.name: device.device_type for device in tf.config.list_logical_devices()}


def train_one_step(device: str) -> None:
    """Take a gradient step through a convolution on `device`; fail unless the loss falls."""
    import tensorflow as tf

    with tf.device(device):
        x = tf.random.stateless_normal((2, 32, 32, 4), (0, 0))
        kernel = tf.Variable(tf.ones((3, 3, 4, 8)))
        with tf.GradientTape() as tape:
            before = tf.reduce_mean(tf.nn.conv2d(x, kernel, 1, "SAME") ** 2)
        kernel.assign_sub(0.5 * tape.gradient(before, kernel))
        after = tf.nn.conv2d(x, kernel, 1, "SAME")
    if not after.device.endswith(device) or not tf.reduce_mean(after**2) < before:
        raise RuntimeError("the step ran elsewhere, or did not lower the loss")
