"""What a user says about an object, in the columns and rows of the image's own pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

Bounds = tuple[float, float, float, float]  # left, top, right, bottom
Point = tuple[float, float]
OUTSIDE, INSIDE, TOP_LEFT, BOTTOM_RIGHT = range(4)  # SAM's labels


class Prompt(NamedTuple):
    """A box around the object or clicks on it, or both, and any clicks beside it."""

    box: Bounds | None = None
    positive: Sequence[Point] = ()
    negative: Sequence[Point] = ()
    turned: shapely.Polygon | None = None  # the box as drawn, if it does not follow the pixels

    def labelled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (K, 2) points and their labels."""
        corners = np.sort(np.reshape(() if self.box is None else self.box, (-1, 2)), 0)
        clicks = [np.reshape(own, (-1, 2)) for own in (self.positive, self.negative)]
        labels = [INSIDE] * len(clicks[0]) + [OUTSIDE] * len(clicks[1])
        labels += [TOP_LEFT, BOTTOM_RIGHT][: len(corners)]
        return np.concatenate([*clicks, corners], dtype=float), np.array(labels, np.int32)

    @property
    def bounds(self) -> Bounds:
        """What the object is known to span."""
        points, labels = self.labelled()
        (left, top), (right, bottom) = (own := points[labels != OUTSIDE]).min(0), own.max(0)
        return float(left), float(top), float(right), float(bottom)

    @property
    def target(self) -> shapely.Geometry:
        if self.box is None:
            return shapely.MultiPoint(self.positive)
        return self.turned or shapely.box(*self.box)

    def within(self, width: int, height: int) -> "Prompt | None":
        """Return what of it lies on an image, if that is still a prompt.

        A box that is smaller than a pixel is a click.
        """
        frame, box = shapely.box(0, 0, width, height), None
        positive, negative = (
            [(float(x), float(y)) for x, y in own if shapely.intersects_xy(frame, x, y)]
            for own in (self.positive, self.negative)
        )
        if self.box is not None and np.isfinite(self.box).all():
            seen = shapely.MultiPoint(np.reshape(self.box, (2, 2))).envelope & frame
            if seen and longer_side(seen.bounds) >= 1 and seen.area:
                box = seen.bounds
            elif seen:
                positive.insert(0, seen.centroid.coords[0])
        return Prompt(box, positive, negative, box and self.turned) if box or positive else None


def longer_side(bounds: Bounds) -> float:
    return max(bounds[2] - bounds[0], bounds[3] - bounds[1])
