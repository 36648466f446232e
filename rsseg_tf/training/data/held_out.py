"""Held-out scenes as a tf.data pipeline: not augmented, and each labelled pixel once."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.training.data.samplers import has_labels


def held_out_batches(
    scenes: Sequence[CachedScene], metadata: ModelMetadata, batch_size: int
) -> tf.data.Dataset:
    """Return raw tiles without overlap. Beyond its scene, a tile is the means and is ignored."""
    side, windows = metadata.tile, []
    for scene in scenes:
        labelled = scene.cells().sum(-1)
        boxes = (box for box in scene.box.blocks(side) if has_labels(labelled, box))
        windows += [(scene, Box(b.top, b.left, b.top + side, b.left + side)) for b in boxes]

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        scene, box = windows[index]
        return scene.read(box, metadata.means)

    def tile(index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        image, labels = tf.numpy_function(read, [index], [tf.float32, tf.uint8], stateful=False)
        shape = (side, side, len(metadata.channels))
        return tf.ensure_shape(image, shape), tf.ensure_shape(labels, metadata.label_shape(side))

    return tf.data.Dataset.range(len(windows)).map(tile).batch(batch_size).prefetch(2)
