"""Keras metrics for logits, which count in int64 and leave out ignored pixels."""

from rsseg_tf.losses import class_labels  # first, to load TensorFlow quietly

# isort: split
from typing import Any

import keras
import tensorflow as tf

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE

__all__ = ["MeanIoU", "OverallAccuracy"]


@keras.saving.register_keras_serializable("rsseg_tf")
class MeanIoU(keras.metrics.Metric):
    """The mean IoU of the classes that are in the labels or predicted, as `evaluate` gives it.

    `confusion` holds the pixels counted so far, by (truth, prediction).
    """

    def __init__(self, num_classes: int, name: str = "mean_iou", dtype: Any = None) -> None:
        super().__init__(name=name, dtype=dtype)
        self.num_classes, self._direction = num_classes, "up"
        self.confusion = self.add_variable((num_classes,) * 2, "zeros", "int64", name="confusion")

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        if (classes := y_pred.shape[-1]) != self.num_classes:
            raise InputError(f"MeanIoU({self.num_classes}) got logits of {classes} classes")
        labels, predicted = _pairs(y_true, y_pred, sample_weight)
        cells = tf.where(labels == IGNORE, -1, labels * classes + predicted)  # -1 is dropped
        counts = tf.math.unsorted_segment_sum(tf.ones_like(cells), cells, classes**2)
        self.confusion.assign_add(tf.cast(tf.reshape(counts, (classes, classes)), tf.int64))

    def result(self) -> tf.Tensor:
        counts = tf.cast(self.confusion.value, tf.float64)
        hits = tf.linalg.diag_part(counts)
        union = tf.reduce_sum(counts, 0) + tf.reduce_sum(counts, 1) - hits
        total = tf.reduce_sum(tf.math.divide_no_nan(hits, union))
        return tf.cast(tf.math.divide_no_nan(total, tf.reduce_sum(tf.sign(union))), tf.float32)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "num_classes": self.num_classes}


@keras.saving.register_keras_serializable("rsseg_tf")
class OverallAccuracy(keras.metrics.Metric):
    """The share of the labelled pixels whose class is right."""

    def __init__(self, name: str = "overall_accuracy", dtype: Any = None) -> None:
        super().__init__(name=name, dtype=dtype)
        self._direction = "up"
        self.counts = self.add_variable((2,), "zeros", "int64", name="right_and_labelled")

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, predicted = _pairs(y_true, y_pred, sample_weight)
        masks = labels == predicted, labels != IGNORE
        self.counts.assign_add(tf.stack([tf.math.count_nonzero(mask) for mask in masks]))

    def result(self) -> tf.Tensor:
        right, labelled = tf.unstack(tf.cast(self.counts.value, tf.float64))
        return tf.cast(tf.math.divide_no_nan(right, labelled), tf.float32)


def _pairs(labels: Any, logits: Any, sample_weight: Any) -> tuple[tf.Tensor, tf.Tensor]:
    if sample_weight is not None:
        raise InputError(f"these metrics take no sample weights; label a pixel {IGNORE} to skip it")
    return class_labels(labels, logits.shape[-1]), tf.argmax(logits, -1, tf.int32)
