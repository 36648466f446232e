"""Layers and blocks that the networks share."""

from rsseg_tf.models.layers.batch_norm import BatchNorm
from rsseg_tf.models.layers.resampling import ResizeLike, SubPixel, Upsample

__all__ = ["BatchNorm", "ResizeLike", "SubPixel", "Upsample"]
