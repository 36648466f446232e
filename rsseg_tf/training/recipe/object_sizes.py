"""How wide an instance boundary or a heat map to learn for objects, and how small one can be."""

from typing import NamedTuple

import numpy as np
from skimage.measure import label as connected

from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import IGNORE, NUMBER
from rsseg_tf.saved.metadata import WIDEST, HeatMap
from rsseg_tf.support.console import note
from rsseg_tf.training.recipe.survey import Survey

BOUNDARY_WIDTHS = (1, 3)  # pixels, at least and at most
BOUNDARY_SHARE = 0.08  # of a usual object's side
SMALL, SMALLER = 5, 0.5  # a percentile of the areas, and the share of it that is still an object
SIGMA_SHARE, LEAST_SIGMA = 0.3, 1.5  # of a usual object's width, and in pixels


class ObjectSizes(NamedTuple):
    boundary_width: int
    smallest: dict[str, float]


def measure_objects(survey: Survey, view: View, with_boundaries: bool) -> ObjectSizes:
    """Look at a sample of the training labels, in the pixels of `view`."""
    table, areas = survey.dataset.table, dict[int, list[int]]()
    if not table.object_indices:
        return ObjectSizes(0, {})
    for numbered in survey.labels(view).labels:
        parts, count = connected(numbered, IGNORE, return_num=True, connectivity=1)
        owners, sizes = np.zeros(count + 1, int), np.bincount(parts.ravel())
        owners[parts] = numbered.astype(int) % NUMBER
        # What reaches an edge or unlabelled ground is only a part of its object.
        beyond = np.pad(parts == 0, 1, constant_values=True)
        cut = beyond[2:, 1:-1] | beyond[:-2, 1:-1] | beyond[1:-1, 2:] | beyond[1:-1, :-2]
        owners[parts[cut]] = owners[0] = IGNORE
        for index in table.object_indices:
            areas.setdefault(index, []).extend(sizes[owners == index])
    found = {table.names[index]: own for index, own in areas.items() if own}
    smallest = {name: SMALLER * float(np.percentile(own, SMALL)) for name, own in found.items()}
    if not with_boundaries:
        return ObjectSizes(0, smallest)
    side = min((float(np.median(own)) ** 0.5 for own in found.values()), default=np.inf)
    rim = round(np.clip(BOUNDARY_SHARE * side, *BOUNDARY_WIDTHS))
    why = f"a usual one is {side:.0f} px wide" if found else "no whole one was found to measure"
    note(f"objects: learnt with a rim of {rim} px, as {why}. To learn none, --set objects=false")
    return ObjectSizes(rim, smallest)


def choose_heat_maps(survey: Survey, view: View, given: float | None) -> dict[str, HeatMap]:
    """Return the heat map of each class of points, in the pixels of `view`."""
    usual, heat_maps = survey.pixel_size, {}
    coarser = view.pixel_size / usual if view.pixel_size and usual else view.shrink
    for index, width in survey.point_widths.items():
        name, width = survey.dataset.table.names[index], width / coarser
        sigma = given or round(float(np.clip(SIGMA_SHARE * width, LEAST_SIGMA, WIDEST)), 1)
        if not given:
            note(
                f"{name}: learnt as a heat map with a sigma of {sigma:g} px, as a usual one is "
                f"{width:.0f} px wide. To choose another, --set point_sigma="
            )
        heat_maps[name] = HeatMap.untuned(sigma)
    return heat_maps
