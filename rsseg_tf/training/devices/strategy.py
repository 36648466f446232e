"""Choosing the tf.distribute strategy, and what the workers need to agree on."""

import json
import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support.startup import muted_stderr


@cache
def default_strategy() -> tf.distribute.Strategy:
    """Return the strategy for the machines in TF_CONFIG, all local GPUs, or the one device.

    It is made once: TensorFlow fails on a second mirrored strategy in one process.
    """
    if os.environ.get("TF_CONFIG"):
        try:
            config = json.loads(os.environ["TF_CONFIG"])
            config["cluster"][config["task"]["type"]][config["task"]["index"]]
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(
                'TF_CONFIG: expected {"cluster": {"worker": ["host:port", ...]}, "task": '
                f'{{"type": "worker", "index": N}}}} ({first_line(error)})'
            ) from None
        return tf.distribute.MultiWorkerMirroredStrategy()
    with muted_stderr():
        devices = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
    if len(devices) > 1:
        return tf.distribute.MirroredStrategy([device.name for device in devices])
    return one_device()


def one_device() -> tf.distribute.Strategy:
    return tf.distribute.get_strategy()


def synchronize_batch_norm(network: keras.Model) -> None:
    """Have Keras's own layers use the statistics of the global batch, as ours always do."""
    for layer in network._flatten_layers():
        if isinstance(layer, keras.layers.BatchNormalization):
            layer.synchronized = True


def is_writer(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one that writes the run folder."""
    resolver = strategy.cluster_resolver
    if resolver is None or resolver.task_type is None:
        return True
    first = "chief" if "chief" in resolver.cluster_spec().jobs else "worker"
    return bool(resolver.task_type == first and resolver.task_id == 0)


def gather(strategy: tf.distribute.Strategy, numbers: Sequence[int]) -> np.ndarray:
    """Wait for every worker, and return each replica's `numbers` as a row."""
    if strategy.cluster_resolver is None:
        return np.array([numbers])
    rows = strategy.run(lambda: tf.constant([numbers], tf.int64))
    return strategy.gather(rows, axis=0).numpy()


def describe_devices(strategy: tf.distribute.Strategy) -> dict[str, Any]:
    gpus = tf.config.list_physical_devices("GPU")
    details = [tf.config.experimental.get_device_details(gpu) for gpu in gpus]
    return {
        "strategy": type(strategy).__name__.lstrip("_"),
        "replicas": strategy.num_replicas_in_sync,
        "gpus": [detail.get("device_name", "GPU") for detail in details],
    }
