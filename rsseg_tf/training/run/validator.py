"""Scoring a model on the validation scenes during training."""

import time
from collections.abc import Sequence
from itertools import islice

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.datasets.instance_boundaries import without_boundaries
from rsseg_tf.evaluation.scores import class_scores, confusion_matrix
from rsseg_tf.models.layers.convolution import forward_only
from rsseg_tf.models.layers.rims import JoinRims
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.kernels import was_asked_for_onednn
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.training.bank.features import FrozenEncoder, decoder_of, normalised
from rsseg_tf.training.plan import Plan

SIDE = 512


def validation_scores(confusion: np.ndarray) -> tuple[float, float]:
    """Return the accuracy, and the mean IoU of the classes that the truth holds.

    A class that is only predicted has an IoU of 0 however few its pixels are. In the mean, one
    stray pixel would then outweigh many points of accuracy.
    """
    if not (true := confusion.sum(1) > 0).any():
        return 0.0, 0.0
    accuracy = np.trace(confusion) / confusion.sum()
    return float(accuracy), float(class_scores(confusion)["iou"][true].mean())


class Validator:
    """Scores windows without overlap; beyond `validation_pixels`, the same random share each time.

    `model` is the plan's network with its metadata. With an `encoder`, only its decoder is run.
    """

    def __init__(self, plan: Plan, model: keras.Model, encoder: FrozenEncoder | None) -> None:
        metadata, scenes, most_pixels = plan.metadata, plan.val, plan.recipe.validation_pixels
        self._metadata, self._encoder = metadata, encoder
        side = metadata.predict.window or metadata.tile
        if metadata.predict.margin is not None and scenes:  # any size will do, so spare the padding
            largest = max(max(scene.box.shape) for scene in scenes)
            side = -(-min(side, largest, SIDE) // metadata.stride) * metadata.stride
        self._windows = [
            (scene, Box(box.top, box.left, box.top + side, box.left + side))
            for scene in scenes
            for box in scene.box.blocks(side)
        ]
        if len(self._windows) > (most := max(1, most_pixels // side**2)):
            kept = np.random.default_rng(0).choice(len(self._windows), most, replace=False)
            self._windows = [self._windows[index] for index in np.sort(kept)]
        self._least = 2 if was_asked_for_onednn() else 1  # it may be very slow for a batch of one
        self._batch = max(self._least, 512**2 // side**2)

        shapes: list[tuple[int, ...]] = [(side, side, len(metadata.channels))]
        if encoder:
            shapes.append(encoder.shape(side))
            model = decoder_of(plan.network)
            if metadata.rim:
                joined = JoinRims(metadata.table.object_indices, dtype="float32")(model.outputs[0])
                model = keras.Model(model.inputs, joined)

        @tf.function(input_signature=[tf.TensorSpec((None, *s)) for s in shapes], autograph=False)
        def classify(*inputs: tf.Tensor) -> tf.Tensor:
            with forward_only():
                outputs = model(list(inputs) if encoder else inputs[0], training=False)
                return tf.argmax(tf.nest.flatten(outputs)[0], -1, tf.int32)

        self._classify = classify

    def seconds(self, batches: int = 4) -> float:
        """Estimate how long a validation takes, from its first few batches."""
        if not (windows := self._windows[: batches * self._batch]):
            return 0.0
        self._confusion(windows[:1])  # traces the network
        start = time.monotonic()
        self._confusion(windows)
        return (time.monotonic() - start) * len(self._windows) / len(windows)

    def __call__(self) -> tuple[float, float]:
        return validation_scores(self._confusion(self._windows))

    def _read(self, window: tuple[CachedScene, Box]) -> tuple[np.ndarray, ...]:
        """Return the inputs, and then the labels."""
        scene, box = window
        image, labels = scene.read(box, self._metadata.means)
        if self._metadata.rim:
            labels = without_boundaries(labels, self._metadata.table)
        if not self._encoder:
            return image, labels
        image = normalised(image, self._metadata)
        features = self._encoder(image, scene, len(image))
        return image.astype(np.float32), features.astype(np.float32), labels

    def _confusion(self, chosen: Sequence[tuple[CachedScene, Box]]) -> np.ndarray:
        classes = len(self._metadata.table)
        confusion = np.zeros((classes, classes), np.int64)
        windows = ordered_map(self._read, chosen, usable_cores())
        while batch := list(islice(windows, self._batch)):
            *inputs, labels = map(np.stack, zip(*batch, strict=True))
            inputs = inputs if len(labels) >= self._least else [x.repeat(2, 0) for x in inputs]
            predicted = self._classify(*inputs).numpy()[: len(labels)].astype(np.uint8)
            confusion += confusion_matrix(labels, predicted, classes)
        return confusion
