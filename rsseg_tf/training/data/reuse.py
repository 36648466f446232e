"""Batches whose tiles serve several steps, so that what a frozen network says of them is kept."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np
import tensorflow as tf

from rsseg_tf.training.data.pipeline import Tiles, delay, fresh_tiles, tile_number

# From tiles and their labels to what a step takes: arrays, in any nesting, with one row a tile.
Prepare = Callable[[np.ndarray, np.ndarray], Any]


def prepared_batches(
    tiles: Tiles, first_step: int, prepare: Prepare, turning: bool = False
) -> Iterator[Any]:
    """Yield the batches of `tiles.batches`, with each step's new tiles prepared once.

    With `turning`, each use of a tile gives it another quarter turn.
    """
    size, reuse = tiles.recipe.batch_size, tiles.recipe.reuse
    fresh, longest = fresh_tiles(size, reuse), delay(reuse - 1)
    once = tiles.recipe.model_copy(update={"batch_size": fresh, "reuse": 1})
    start = max(0, first_step - longest)
    groups = enumerate(Tiles(tiles.sampler, once, tiles.metadata).batches(start), start)
    held: dict[int, Callable[[], Any]] = {}
    for step in count(first_step):
        while step not in held:
            number, (images, labels) = next(groups)
            # Not before its first use, as a resumed run may end before it has needed them all.
            held[number] = cache(partial(prepare, images.numpy(), labels.numpy()))
        held.pop(step - longest - 1, None)
        parts = [
            tf.nest.map_structure(
                partial(np.rot90, k=use if turning else 0, axes=(1, 2)),
                held[tile_number(step, slot, size, reuse) // fresh](),
            )
            for use, slot in enumerate(range(0, size, fresh))
        ]
        yield tf.nest.map_structure(lambda *own: tf.constant(np.concatenate(own)[:size]), *parts)
