"""Labels in which instance boundaries are a class of their own, so that neighbours come apart.

After a table's classes follows one more for each class with `objects`.
"""

import numpy as np

from rsseg_tf.datasets.labels import DerivedLabels, Labels
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box


def boundary_pixels(numbered: np.ndarray, width: int) -> np.ndarray:
    """Return where another class or object is within `width`. What is ignored makes none."""
    height, length = numbered.shape
    padded, near = np.pad(numbered, width, "edge"), np.zeros(numbered.shape, bool)
    for row, column in np.ndindex(2 * width + 1, 2 * width + 1):
        if (row - width) ** 2 + (column - width) ** 2 <= width**2 + 1:
            other = padded[row : row + height, column : column + length]
            near |= (other != numbered) & (other != IGNORE)
    return near


def with_boundaries(numbered: Labels, table: ClassTable, width: int, whole: Box) -> Labels:
    boundary_of = np.arange(256, dtype=np.uint8)
    boundary_of[table.object_indices] = len(table) + np.arange(len(table.object_indices))

    def read(box: Box) -> np.ndarray:
        outer = box.grown(width).clipped(whole)
        values = numbered.read(outer).astype(np.uint32)
        classes = (values % NUMBER).astype(np.uint8)
        return np.where(boundary_pixels(values, width), boundary_of[classes], classes)[
            box.within(outer)
        ]

    return DerivedLabels([numbered], read)


def without_boundaries(labels: np.ndarray, table: ClassTable) -> np.ndarray:
    class_of = np.arange(256, dtype=np.uint8)
    class_of[len(table) : len(table) + len(table.object_indices)] = table.object_indices
    return class_of[labels]
