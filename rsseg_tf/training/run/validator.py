"""Scoring a model on the validation scenes during training."""

import time
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.datasets.instance_boundaries import without_boundaries
from rsseg_tf.evaluation.scores import class_scores, confusion_matrix
from rsseg_tf.models.layers.convolution import forward_only
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.keras_file import saved_outputs
from rsseg_tf.support.kernels import was_asked_for_onednn
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.training.bank.features import FrozenEncoder, decoder_of, normalised
from rsseg_tf.training.plan import Plan
from rsseg_tf.training.run.peak_search import PeakSearch
from rsseg_tf.vector.points.heat_maps import HOT

SIDE = 512
SCORE_NAMES = {
    "val_overall_accuracy": "accuracy",
    "val_mean_iou": "mean IoU",
    "val_point_f1": "F1 of the points",
}


class Validation(NamedTuple):
    overall: float  # the mean over the classes: of IoU, and for a class of points of F1
    scores: dict[str, float]  # those of the SCORE_NAMES that apply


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
        any_size = metadata.predict.margin is not None and not metadata.whole_windows
        if any_size and scenes:  # so spare the padding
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
            if metadata.rim or metadata.heat_maps:
                model = keras.Model(model.inputs, saved_outputs(model.outputs[0], metadata))

        @tf.function(input_signature=[tf.TensorSpec((None, *s)) for s in shapes], autograph=False)
        def classify(*inputs: tf.Tensor) -> tf.Tensor:
            with forward_only():
                outputs = model(list(inputs) if encoder else inputs[0], training=False)
            logits, *others = tf.nest.flatten(outputs)
            planes = [tf.cast(tf.argmax(logits, -1, tf.int32)[..., None], tf.uint8)]
            if metadata.heat_maps:
                planes.append(tf.cast(tf.sigmoid(others[-1]) * HOT + 0.5, tf.uint8))
            return tf.concat(planes, -1)

        self._classify = classify

    def seconds(self, batches: int = 4) -> float:
        """Estimate how long a validation takes, from its first few batches."""
        if not (windows := self._windows[: batches * self._batch]):
            return 0.0
        self._score(windows[:1])  # traces the network
        start = time.monotonic()
        self._score(windows)
        return (time.monotonic() - start) * len(self._windows) / len(windows)

    def __call__(self) -> Validation:
        return self._score(self._windows)

    def _read(self, window: tuple[CachedScene, Box]) -> tuple[np.ndarray, ...]:
        """Return the inputs, and then the (H, W, planes) labels."""
        scene, box = window
        image, labels = scene.read(box, self._metadata.means)
        labels = np.atleast_3d(labels)
        if self._metadata.rim:
            labels[..., 0] = without_boundaries(labels[..., 0], self._metadata.table)
        if not self._encoder:
            return image, labels
        image = normalised(image, self._metadata)
        features = self._encoder(image, scene, len(image))
        return image.astype(np.float32), features.astype(np.float32), labels

    def _score(self, chosen: Sequence[tuple[CachedScene, Box]]) -> Validation:
        table, heat_maps = self._metadata.table, self._metadata.heat_maps.values()
        confusion = np.zeros((len(table), len(table)), np.int64)
        searches = [PeakSearch(own.sigma, [own.spread]) for own in heat_maps]
        windows = ordered_map(self._read, chosen, usable_cores())
        while batch := list(islice(windows, self._batch)):
            *inputs, labels = map(np.stack, zip(*batch, strict=True))
            inputs = inputs if len(labels) >= self._least else [x.repeat(2, 0) for x in inputs]
            predicted = self._classify(*inputs).numpy()[: len(labels)]
            confusion += confusion_matrix(labels[..., 0], predicted[..., 0], len(table))
            for plane, search in enumerate(searches, 1):
                for found, true in zip(predicted, labels, strict=True):
                    search.add(found[..., plane], true[..., plane], true[..., 0] != IGNORE)
        f1 = [
            search.at_break_even(own.spread, own.spacing)[0]
            for search, own in zip(searches, heat_maps, strict=True)
            if search.true_count
        ]
        accuracy, mean_iou = validation_scores(confusion)
        scores = {"val_point_f1": float(np.mean(f1))} if f1 else {}
        if len(table.area_indices) == 1:  # which is always right
            return Validation(scores.get("val_point_f1", 0.0), scores)
        areas = np.count_nonzero(confusion.sum(1))
        overall = (mean_iou * areas + sum(f1)) / (areas + len(f1)) if f1 else mean_iou
        return Validation(
            float(overall), {"val_overall_accuracy": accuracy, "val_mean_iou": mean_iou} | scores
        )
