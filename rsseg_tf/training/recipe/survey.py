"""What a training learns of its scenes before it decodes them. Each thing is read once."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.places import Place, median_pixel_size
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.training.recipe.point_sizes import point_widths

SAMPLES, SIDE = 64, 1024


class LabelSamples(NamedTuple):
    labels: list[np.ndarray]  # squares from all over the scenes; numbered, if there are objects
    side: int  # of a usual scene


class Survey:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.view = dataset, dataset_view(dataset)
        self._samples: dict[tuple[object, ...], LabelSamples] = {}

    @cached_property
    def places(self) -> list[Place]:
        return [Place.of(scene) for scene in self.dataset.split("train")]

    @property
    def pixel_size(self) -> float | None:
        return median_pixel_size((p.grid.pixel_size, p.outline.area) for p in self.places)

    @cached_property
    def point_widths(self) -> dict[int, float]:
        """A usual object's width for each class of points, in pixels of `pixel_size`."""
        if not self.dataset.table.point_indices:
            return {}
        return point_widths(self.dataset, replace(self.view, pixel_size=self.pixel_size))

    def labels(self, view: View) -> LabelSamples:
        """Return samples of the training labels, in the pixels of `view`."""
        key = (view.pixel_size, view.tolerance, view.shrink)
        if key not in self._samples:
            self._samples.clear()
            self._samples[key] = _sample_labels(self.dataset, view)
        return self._samples[key]


def _sample_labels(dataset: Dataset, view: View) -> LabelSamples:
    numbered = bool(dataset.table.object_indices)
    rng, scenes = np.random.default_rng(0), dataset.split("train", labelled=True)
    chosen = np.sort(rng.permutation(len(scenes))[:SAMPLES])
    samples, sides = [], []
    for scene in (scenes[index] for index in chosen):
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, replace(view, heights=()))
            parts = [reader.resampler.covering(part) for part in reader.require_region()]
            boxes: list[Box] = [box for part in parts for box in part.blocks(SIDE)]
            labels = reader.labels(dataset.table, numbered=numbered)
            sides.append(max(min(part.shape) for part in parts))
            for index in rng.permutation(len(boxes))[: -(-SAMPLES // len(chosen))]:
                box = boxes[index]
                samples.append(np.where(reader.inside(box), labels.read(box), np.uint8(IGNORE)))
    return LabelSamples(samples, int(np.median(sides)))
