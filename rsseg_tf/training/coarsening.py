"""`pixel_size: auto`: how much coarser than they are a dataset's images can be learnt."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.geometry import Box

FACTORS = (1.0, 1.5, 2.0, 3.0)  # beyond 3, a class that only its texture shows may be lost
NARROWEST = 16  # pixels that the narrowest class keeps, as `class_widths` measures them
FEWEST_TILES = 2  # that a usual scene stays wide
SAMPLES, SIDE = 64, 1024


class Coarsening(NamedTuple):
    factor: float
    reason: str


def borders(labels: np.ndarray, classes: int) -> np.ndarray:
    """Return the length of each class's border with other classes, in pixels."""
    steps = np.zeros(256)
    for a, b in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
        meet = (a != b) & (a != IGNORE) & (b != IGNORE)
        steps += np.bincount(a[meet], minlength=256) + np.bincount(b[meet], minlength=256)
    return steps[:classes] * np.pi / 4  # a border at any angle is shorter than its staircase


def class_widths(samples: Sequence[np.ndarray], classes: int) -> np.ndarray:
    """Return twice each class's area over its border: a ribbon's width, or half a square's side.

    A class that is absent, or that never meets another, is infinitely wide.
    """
    areas = sum(np.bincount(labels.ravel(), minlength=256)[:classes] for labels in samples)
    lengths = np.sum([borders(labels, classes) for labels in samples], 0)
    return np.where(lengths > 0, 2 * areas / np.maximum(lengths, 1e-9), np.inf)


def choose_coarsening(dataset: Dataset, view: View, tile: int) -> Coarsening:
    """Look at the training labels, at the pixel size of `view`."""
    samples, side = sample_labels(dataset, view)
    widths = class_widths(samples, len(dataset.table))
    name, width = dataset.table.names[int(widths.argmin())], float(widths.min())
    if not np.isfinite(width):
        return Coarsening(1.0, "the labels have no borders to measure")
    by_width, by_scene = (
        max(factor for factor in FACTORS if factor <= max(1, most))
        for most in (width / NARROWEST, side / (FEWEST_TILES * tile))
    )
    if by_scene < by_width:
        return Coarsening(by_scene, f"a usual scene is only {side} px wide")
    return Coarsening(by_width, f"the narrowest class, {name}, is about {width:.0f} px wide")


def sample_labels(
    dataset: Dataset, view: View, numbered: bool = False
) -> tuple[list[np.ndarray], int]:
    """Return squares of labels from all over the training scenes, and a usual scene's side."""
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
    return samples, int(np.median(sides))
