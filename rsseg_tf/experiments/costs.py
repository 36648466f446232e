"""The columns of a table that are not scores: a network's size, and its time for one tile."""

import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.inference.engines.runtimes import tensorflow_engine
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.training.devices.hardware import training_device
from rsseg_tf.training.devices.memory_budget import ChannelCounts, build_for
from rsseg_tf.training.recipe import Recipe

SIDE = 512
PASSES, FEWEST_PASSES, PATIENCE = 50, 5, 2.0  # fewer than all once this many seconds have gone


def count_size(recipe: Recipe, counts: ChannelCounts) -> dict[str, Any]:
    """A figure is None where a user's network does not take `SIDE`, or hides its work."""
    from rsseg_tf.models import cost
    from rsseg_tf.models.registry import is_registered

    try:
        network = build_for(recipe, counts, SIDE)
    except InputError:
        network = build_for(recipe, counts, recipe.tile)
    fits, built_in = network.input_shape[1] == SIDE, not is_registered(recipe.model)
    has_work = fits and (built_in or cost.shows_work(network))
    has_field = fits and (built_in or cost.shows_receptive_field(network))
    return {
        "parameters": cost.count_parameters(network),
        "multiply_adds": cost.count_multiply_adds(network) if has_work else None,
        "receptive_field": cost.receptive_field(network) if has_field else None,
        "batch_norm": cost.has_batch_norm(network),
    }


def time_inference(run: Path) -> dict[str, Any]:
    """Return TensorFlow's median time from one tile in main memory to its logits there."""
    from rsseg_tf.saved.keras_file import load_model

    model, metadata = load_model(run), read_metadata(model_file(run))
    if SIDE % metadata.stride or (metadata.fixed_size and metadata.tile != SIDE):
        return {"milliseconds": None, "device": training_device().name}
    engine = tensorflow_engine(model, SIDE)
    tile = np.random.default_rng(0).uniform(0, 255, (1, SIDE, SIDE, model.input_shape[-1]))
    tile, seconds = tile.astype(np.float32), list[float]()
    engine.run(tile)  # the first pass chooses kernels
    while len(seconds) < FEWEST_PASSES or (len(seconds) < PASSES and sum(seconds) < PATIENCE):
        start = time.perf_counter()
        engine.run(tile)
        seconds.append(time.perf_counter() - start)
    return {"milliseconds": 1000 * median(seconds), "device": training_device().name}
