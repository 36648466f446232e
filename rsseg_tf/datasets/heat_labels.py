"""Labels with a heat map for each class of points.

They are (H, W, 1 + such classes) bytes: the class of area, and then each heat from 0 to 255.
"""

from collections.abc import Sequence

import numpy as np

from rsseg_tf.datasets.labels import DerivedLabels, Labels
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.points.heat_maps import HOT, heat_map


def with_heat(labels: Labels, points: Sequence[np.ndarray], sigmas: Sequence[float]) -> Labels:
    """`points` has the (N, 2) columns and rows of each class."""

    def read(box: Box) -> np.ndarray:
        heats = (heat_map(xy, box, sigma) for xy, sigma in zip(points, sigmas, strict=True))
        return np.dstack([labels.read(box), *heats])

    return DerivedLabels([labels], read)


def area_classes(labels: np.ndarray) -> np.ndarray:
    """Return the (H, W) classes of labels with or without heat."""
    return labels if labels.ndim == 2 else labels[..., 0]


def sampled_classes(labels: np.ndarray, point_indices: Sequence[int]) -> np.ndarray:
    """Give the pixels around a point its class, so that tiles are drawn where rare objects are."""
    if labels.ndim == 2:
        return labels
    classes = labels[..., 0].copy()
    for plane, index in enumerate(point_indices, 1):
        classes[(labels[..., plane] > HOT // 2) & (classes != IGNORE)] = index
    return classes
