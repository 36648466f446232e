"""Points that each mark one object of a class that is counted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.raster.grids.box_shapes import lie_in
from rsseg_tf.raster.grids.boxes import Box


class Points(NamedTuple):
    xy: np.ndarray  # (N, 2) float64 columns and rows; a pixel's centre is at .5
    indices: np.ndarray  # (N,) of their classes

    @classmethod
    def joined(cls, parts: Sequence["Points"] = ()) -> "Points":
        return cls(
            np.concatenate([np.empty((0, 2)), *(part.xy for part in parts)]),
            np.concatenate([np.empty(0, int), *(part.indices for part in parts)]),
        )

    def where(self, chosen: np.ndarray) -> "Points":
        return Points(self.xy[chosen], self.indices[chosen])

    def inside(self, box: Box) -> "Points":
        """A point on an edge is in the pixel that begins there, so adjoining boxes share none."""
        return self.where(lie_in(self.xy, box))

    def pixels(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return their rows and their columns in an array of `box`."""
        columns, rows = (np.floor(self.xy).astype(int) - (box.left, box.top)).T
        return rows, columns

    def discs(self, box: Box, radius: int, fill: int) -> np.ndarray:
        """Return the pixels of `box`, with each point's class within `radius` of its pixel."""
        outer = box.grown(2 * radius)
        near, drawn = self.inside(box.grown(radius)), np.full(outer.shape, fill, np.uint8)
        rows, columns = near.pixels(outer)
        for down, right in np.argwhere(np.ones((2 * radius + 1,) * 2)) - radius:
            if down**2 + right**2 <= radius**2:
                drawn[rows + down, columns + right] = near.indices
        return drawn[box.within(outer)]

    def distinct(self) -> "Points":
        """Return them in their order, without those that repeat a place and a class."""
        keys = np.column_stack([self.xy.round(3), self.indices])
        order = np.lexsort(keys.T)
        is_first = np.ones(len(keys), bool)
        is_first[order[1:]] = np.diff(keys[order], axis=0).any(1)
        return self.where(is_first)


def marks_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, 2) places and the shape of each: all of a multipoint, and a polygon's centre."""
    marks, wide = shapes.copy(), shapely.get_dimensions(shapes) == 2
    marks[wide] = shapely.centroid(shapes[wide])
    return shapely.get_coordinates(marks, return_index=True)
