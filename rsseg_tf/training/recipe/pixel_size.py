"""`pixel_size: auto`: how much coarser than they are a dataset's images can be learnt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsseg_tf.datasets.view import ALIKE, View
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.training.recipe.schema import Recipe
from rsseg_tf.training.recipe.survey import Survey

FACTORS = (1.0, 1.5, 2.0, 3.0)  # beyond 3, a class that only its texture shows may be lost
NARROWEST = 16  # pixels that the narrowest class keeps, as `class_widths` measures them
FEWEST_TILES = 2  # that a usual scene stays wide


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


def choose_coarsening(survey: Survey, view: View, tile: int) -> Coarsening:
    """Look at the training labels, at the pixel size of `view`."""
    (samples, side), table = survey.labels(view), survey.dataset.table
    widths = class_widths([own.astype(np.uint8, copy=False) for own in samples], len(table))
    widths[list(survey.point_widths)] = list(survey.point_widths.values())
    name, width = table.names[int(widths.argmin())], float(widths.min())
    if not np.isfinite(width):
        return Coarsening(1.0, "the labels have no borders to measure")
    by_width, by_scene = (
        max(factor for factor in FACTORS if factor <= max(1, most))
        for most in (width / NARROWEST, side / (FEWEST_TILES * tile))
    )
    if by_scene < by_width:
        return Coarsening(by_scene, f"a usual scene is only {side} px wide")
    return Coarsening(by_width, f"the narrowest class, {name}, is about {width:.0f} px wide")


def with_pixel_size(survey: Survey, recipe: Recipe, source: ModelMetadata | None) -> Recipe:
    """Decide `pixel_size: auto`, and say why. `source` is a model that is being fine-tuned."""
    if recipe.pixel_size != "auto":
        return recipe
    usual = survey.pixel_size
    if source and source.pixel_size and usual:
        factor, reason = max(1.0, source.pixel_size / usual), "the model to fine-tune has that"
    elif source:
        factor, reason = source.shrink, "the model to fine-tune was trained so"
    else:
        view = replace(survey.view, pixel_size=usual)
        factor, reason = choose_coarsening(survey, view, recipe.crop)
    factor = round(factor, 3) if factor > ALIKE else 1.0
    size = float(f"{usual * factor:.4g}") if usual and factor > 1 else None
    chosen = "the images' own" if factor == 1 else f"{factor:g} times the images' own"
    metres = f", {metres_text(size)}" if size else ""
    note(f"pixel size: {chosen}{metres}, as {reason}. To choose another, --set pixel_size=")
    return recipe.model_copy(update={"pixel_size": size or "native", "shrink": factor})
