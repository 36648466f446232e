"""Mosaic augmentation by itself, for any tf.data pipeline."""

# ruff: noqa: E402
from rsseg_tf.support.startup import load_tensorflow

load_tensorflow()

import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError
from rsseg_tf.training.data.augmentation import mosaic_cut
from rsseg_tf.training.data.pipeline import Pair

POOL = 16  # the consecutive tiles that are mixed, where a pipeline has no batches


def mosaic(
    dataset: tf.data.Dataset, share: float = 0.5, beta: float = 0.3, seed: int | None = None
) -> tf.data.Dataset:
    """Replace a `share` of a dataset's tiles by mosaics of four random crops (Jiang and Li, 3.2).

    Its elements are (images, labels), as batches (N, H, W, C) or as tiles (H, W, C) of one size.
    The crops are from the tile itself and others of its batch, and meet at a point that is drawn
    from Beta(`beta`, `beta`). Each pass draws anew, in a sequence that `seed` decides.
    """
    if not (0 <= share <= 1 and beta > 0):
        raise InputError(f"share must be from 0 to 1, and beta positive; got {share} and {beta}")
    specs = dataset.element_spec
    if not (isinstance(specs, tuple) and len(specs) == 2 and specs[0].shape.rank in (3, 4)):
        raise InputError(f"expected a dataset of (images, labels) of known rank; got {specs}")
    if specs[0].shape.rank == 3:
        tiles = mosaic(dataset.batch(POOL), share, beta, seed).unbatch()
        length = dataset.cardinality()
        return tiles.apply(tf.data.experimental.assert_cardinality(length)) if length > 0 else tiles

    def mix(images: np.ndarray, labels: np.ndarray, key: int) -> list[np.ndarray]:
        return _mosaics(np.random.default_rng(key), images, labels, share, beta)

    def mixed(batch: Pair, key: tf.Tensor) -> Pair:
        images, labels = tf.numpy_function(mix, [*batch, key], [own.dtype for own in specs], False)
        return tf.ensure_shape(images, specs[0].shape), tf.ensure_shape(labels, specs[1].shape)

    keys = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
    return tf.data.Dataset.zip(dataset, keys).map(mixed)


def _mosaics(
    rng: np.random.Generator, images: np.ndarray, labels: np.ndarray, share: float, beta: float
) -> list[np.ndarray]:
    count, height, width = images.shape[:3]
    if labels.shape[:3] != images.shape[:3]:
        raise InputError(f"labels of {labels.shape} do not fit images of {images.shape}")
    results = [images.copy(), labels.copy()]
    for index in np.flatnonzero(rng.random(count) < share):
        row, column = mosaic_cut(rng, (height, width), beta)
        others = rng.permutation(np.delete(np.arange(count), index))
        sources = iter(np.resize([index, *others], 4))
        for top, bottom in ((0, row), (row, height)):
            for left, right in ((0, column), (column, width)):
                rows, columns, source = bottom - top, right - left, next(sources)
                y, x = rng.integers([height - rows + 1, width - columns + 1])
                for result, given in zip(results, (images, labels), strict=True):
                    crop = given[source, y : y + rows, x : x + columns]
                    result[index, top:bottom, left:right] = crop
    return results
