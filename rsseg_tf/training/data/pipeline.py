"""The tf.data pipeline. Tile N is a function of the seed and N, so runs resume and shard."""

import atexit
import gc

import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.training.data import augmentation
from rsseg_tf.training.data.samplers import Sampler
from rsseg_tf.training.recipe import Recipe

Pair = tuple[tf.Tensor, tf.Tensor]
_CUT = 4  # the random stream of a tile's cut; 0 to 3 are those of its crops


@atexit.register
def _stop_prefetching() -> None:
    """Destroy the iterators that are still alive, while their threads can still call Python.

    A thread that asks for a tile once the interpreter is shutting down never returns, and the
    iterator's destructor waits for it for good. Callers make iterators of datasets derived from
    ours, so they can only be found this way.
    """
    for item in gc.get_objects():
        if issubclass(type(item), tf.data.Iterator):
            vars(item).clear()


def _mixed(pixels: tf.Tensor, matrix: tf.Tensor, offset: tf.Tensor) -> tf.Tensor:
    """Return `pixels @ matrix + offset`, padded meanwhile to one of a few lengths.

    oneDNN keeps a compiled kernel for each shape that it meets, which mosaics would make gigabytes.
    """
    count = tf.shape(pixels)[0]
    padded = tf.pad(pixels, [[0, -count % 8192], [0, 0]])
    return tf.nn.bias_add(padded @ matrix, offset)[:count]


def prefetched(batches: tf.data.Dataset, count: int) -> tf.data.Dataset:
    options = tf.data.Options()
    options.autotune.enabled = False  # its buffers grow to half of the machine's memory
    return batches.prefetch(count).with_options(options)


class Tiles:
    """Augmented tiles: (tile, tile, channels) raw values, and (tile, tile) uint8 labels.

    With classes of points, the labels have a last axis: the class, and then each heat map.
    """

    def __init__(
        self, sampler: Sampler[CachedScene], recipe: Recipe, metadata: ModelMetadata
    ) -> None:
        self.sampler, self.recipe, self.metadata = sampler, recipe, metadata
        self.augment, self.channels = recipe.augment, len(metadata.channels)
        self._planes = 1 + len(metadata.heat_maps)

    def batches(
        self, first_step: int = 0, shard: range | None = None, parts: int = 1
    ) -> tf.data.Dataset:
        """Return the batches from `first_step` on, without end.

        `shard` is the part of each global batch to make, and it comes in `parts` batches.
        """
        size = self.recipe.batch_size
        shard = shard or range(size)
        indices = tf.data.Dataset.counter(first_step * len(shard)).map(
            lambda n: n // len(shard) * size + shard.start + n % len(shard)
        )
        batches = self.numbered(indices).batch(len(shard) // parts, drop_remainder=True)
        return prefetched(batches, 2 * parts)

    def numbered(self, indices: tf.data.Dataset) -> tf.data.Dataset:
        cores = min(usable_cores(), 16)
        return indices.map(self.tile, num_parallel_calls=cores, deterministic=True)

    def tile(self, index: tf.Tensor) -> Pair:
        side = self.recipe.tile
        if self.augment.mosaic:
            cut = tf.numpy_function(self.cut, [index], tf.int32, stateful=False)
            crops = [
                self._crop_or_nothing(index, 2 * row + column, height, width)
                for row, height in enumerate((cut[0], side - cut[0]))
                for column, width in enumerate((cut[1], side - cut[1]))
            ]
            image, labels = (
                tf.concat([tf.concat(parts[:2], 1), tf.concat(parts[2:], 1)], 0)
                for parts in zip(*crops, strict=True)
            )
        else:
            image, labels = self._crop(index, 0, side, side)
        labels = tf.reshape(labels, self.metadata.label_shape(side))
        return tf.reshape(image, (side, side, self.channels)), labels

    def cut(self, index: int) -> np.ndarray:
        """Return where tile `index` is cut; a plain tile is cut at its far corner."""
        rng = self._rng(index, _CUT)
        if rng.random() < self.augment.mosaic:
            return augmentation.mosaic_cut(rng, self.recipe.tile, self.augment.mosaic_beta)
        return np.full(2, self.recipe.tile, np.int32)

    def _rng(self, index: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, int(index), int(stream) + 1])

    def _crop_or_nothing(
        self, index: tf.Tensor, part: int, height: tf.Tensor, width: tf.Tensor
    ) -> Pair:
        return tf.cond(
            height * width > 0,
            lambda: self._crop(index, part, height, width),
            lambda: (
                tf.zeros((height, width, self.channels)),
                tf.zeros((height, width, self._planes), tf.uint8),
            ),
        )

    def _crop(self, index: tf.Tensor, part: int, height: tf.Tensor, width: tf.Tensor) -> Pair:
        types = [tf.float32, tf.uint8, tf.bool, tf.float32, tf.float32]
        image, labels, turn, matrix, offset = tf.numpy_function(
            self._read, [index, part, height, width], types, stateful=False
        )
        image.set_shape((None, None, self.channels))
        labels.set_shape((None, None, self._planes))
        turn.set_shape((3,))

        def oriented(x: tf.Tensor) -> tf.Tensor:
            x = tf.cond(turn[0], lambda: tf.transpose(x, (1, 0, 2)), lambda: x)
            return tf.reverse(x, tf.reshape(tf.where(turn[1:]), [-1]))

        if self.augment.scale != (1, 1):
            size = tf.where(turn[0], tf.stack([width, height]), tf.stack([height, width]))
            image, labels = tf.image.resize(image, size), tf.image.resize(labels, size, "nearest")
        image, labels = oriented(image), oriented(labels)
        if augmentation.jitters_colour(self.augment):
            low, high = augmentation.value_limits(self.metadata)
            flat = _mixed(tf.reshape(image, (-1, self.channels)), matrix, offset)
            # Clipped by rows: broadcasting over a last axis this short is slow.
            rows = tf.reshape(flat, (height, -1))
            rows = tf.minimum(tf.maximum(rows, tf.tile(low, [width])), tf.tile(high, [width]))
            image = tf.reshape(rows, (height, width, self.channels))
        return image, labels

    def _read(self, index: int, part: int, height: int, width: int) -> tuple[np.ndarray, ...]:
        rng = self._rng(index, part)
        turn = augmentation.orientation(rng, self.augment)
        scale = rng.uniform(*self.augment.scale)
        rows, columns = (max(1, round(int(side) / scale)) for side in (height, width))
        shape = (columns, rows) if turn[0] else (rows, columns)
        scene, box, bounds = self.sampler.draw(rng, shape, int(index) if part == 0 else None)
        image, labels = scene.read(box, self.metadata.means, bounds)
        tile_means = image[::4, ::4].mean((0, 1), dtype=np.float64)
        matrix, offset = augmentation.colour_jitter(rng, self.augment, self.metadata, tile_means)
        augmentation.blur_and_add_noise(rng, self.augment, self.metadata, image)
        return image, np.atleast_3d(labels), turn, matrix, offset
