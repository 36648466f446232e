"""The tf.data pipeline of a bank. Crop N is a function of the seed and N, as a tile is."""

from itertools import product
from typing import Any

import numpy as np
import tensorflow as tf

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.training.bank.store import Bank
from rsseg_tf.training.data.augmentation import mosaic_cut
from rsseg_tf.training.data.pipeline import prefetched
from rsseg_tf.training.data.samplers import MixedSampler, RandomSampler
from rsseg_tf.training.recipe import Recipe


class Crops:
    """Crops of a bank's tiles, and mosaics of those. All cuts follow the grid of the features."""

    def __init__(self, bank: Bank, recipe: Recipe) -> None:
        self._bank, self._recipe = bank, recipe
        self._fields = {name: bank.record[name] for name in bank.record.names or ()}
        self._cell = recipe.tile // min(own.shape[0] for own in self._fields.values())
        samplers = [RandomSampler(own.items, recipe.crop, recipe.sampling) for own in bank.shares]
        self._sampler = MixedSampler(samplers, [own.part for own in bank.shares])

    def batches(
        self, first_step: int = 0, shard: range | None = None, parts: int = 1
    ) -> tf.data.Dataset:
        """Return ((images, any features), targets) as `Tiles.batches` does. All are normalised."""
        size = self._recipe.batch_size
        shard = shard or range(size)
        count, fields = len(shard) // parts, self._fields.values()

        def read(number: int) -> list[np.ndarray]:
            step, part = divmod(int(number), parts)
            first = step * size + shard.start + part * count
            return self._read(range(first, first + count))

        def batch(number: tf.Tensor) -> Any:
            arrays = tf.numpy_function(read, [number], [own.base for own in fields], False)
            *inputs, targets = (
                tf.ensure_shape(array, self._shape(count, own))
                for array, own in zip(arrays, fields, strict=True)
            )
            return tuple(tf.cast(x, tf.float32) for x in inputs), targets

        return prefetched(tf.data.Dataset.counter(first_step * parts).map(batch), 2 * parts)

    def _shape(self, count: int, field: np.dtype) -> tuple[int, ...]:
        side = self._recipe.crop * field.shape[0] // self._recipe.tile
        return (count, side, side, *field.shape[2:])

    def _read(self, numbers: range) -> list[np.ndarray]:
        records, tile = self._bank.records(), self._recipe.tile
        results = [np.empty(self._shape(len(numbers), f), f.base) for f in self._fields.values()]
        for slot, number in enumerate(numbers):
            rng = np.random.default_rng([self._recipe.seed, number])
            for place in self._pieces(rng):
                stored, box, _ = self._sampler.draw(rng, place.shape, None)
                top, left = (self._snapped(start) for start in box[:2])
                source = Box(top, left, top + place.shape[0], left + place.shape[1])
                for result, (name, field) in zip(results, self._fields.items(), strict=True):
                    target, origin = (
                        Box(*(end * field.shape[0] // tile for end in own)).slices
                        for own in (place, source)
                    )
                    result[slot][target] = records[name][stored.index][origin]
        return results

    def _pieces(self, rng: np.random.Generator) -> list[Box]:
        side, augment = self._recipe.crop, self._recipe.augment
        if rng.random() >= augment.mosaic:
            return [Box(0, 0, side, side)]
        cuts = map(self._snapped, mosaic_cut(rng, side, augment.mosaic_beta))
        rows, columns = ([(0, cut), (cut, side)] for cut in cuts)
        boxes = (Box(t, left, b, r) for (t, b), (left, r) in product(rows, columns))
        return [box for box in boxes if box.area]

    def _snapped(self, position: int) -> int:
        return round(int(position) / self._cell) * self._cell
