"""The shape of a stroke, and what it takes from those under it."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import shapely

from rsseg_tf.vector.shapes.coordinates import repaired

HAIRLINE = 3  # pixels that are learnt from; a wide brush misses more than that
TOUCH = 0.01  # pixels
Points = Sequence[Sequence[float]]


def stroke_shape(points: Points, radius: float | None, frame: shapely.Geometry) -> shapely.Geometry:
    """Return a line of some `radius`, or else a polygon, as far as it lies in `frame`."""
    if radius:
        line = shapely.linestrings([*points, points[-1]]).simplify(radius / 10)
        shape = line.buffer(radius, quad_segs=6)
    else:
        shape = shapely.polygons([*points, *[points[0]] * 3])
    return repaired(repaired(np.array([shape])) & frame)[0]


def ring_shape(rings: Sequence[Points], frame: shapely.Geometry) -> shapely.Geometry:
    """Return the ground in `frame` that an odd number of `rings` enclose."""
    parts = (stroke_shape(ring, None, frame) for ring in rings)
    return repaired(np.array([reduce(shapely.symmetric_difference, parts)]))[0]


def rings_of(shape: shapely.Geometry) -> list[Points]:
    rings = shapely.get_rings(shapely.get_parts(shape))
    return [shapely.get_coordinates(ring).round(2).tolist() for ring in rings]


def with_hairlines(
    stroke: shapely.Geometry, under: shapely.Geometry, most: float
) -> shapely.Geometry:
    """Return `stroke` with the slivers that it would leave of the shape `under` it.

    Nobody sees those, but each would go on teaching its class. A sliver is narrower than `most`,
    and than a third of the shape, so a thin stroke survives being crossed.
    """
    if under.area == 0 or (rest := (under := shapely.make_valid(under)) - stroke).area == 0:
        return stroke
    reach = min(most, 4 * under.area / under.length / 3) / 2
    wide = rest.buffer(-reach, join_style="mitre").buffer(reach + TOUCH, join_style="mitre")
    thin = shapely.get_parts(rest - wide)
    thin = thin[shapely.dwithin(thin, stroke, TOUCH)]
    return shapely.union_all([stroke, *shapely.buffer(thin, 2 * TOUCH, join_style="mitre")])


def overlaps(a: shapely.Geometry, b: shapely.Geometry) -> bool:
    """Whether two shapes share more than an edge, up to rounding."""
    a, b = (own.buffer(-TOUCH) if own.area else own for own in shapely.make_valid([a, b]))
    return bool(a.intersects(b))


def shared(a: shapely.Geometry, b: shapely.Geometry) -> tuple[float, float]:
    """Return how much of the larger of two polygons they share, and how much of the smaller."""
    a, b = shapely.make_valid([a, b])
    small, large = sorted(max(own.area, TOUCH) for own in (a, b))
    return (both := (a & b).area) / large, both / small


def is_same(a: shapely.Geometry, b: shapely.Geometry) -> bool:
    return bool(np.allclose(a.bounds, b.bounds, 0, TOUCH) and a.hausdorff_distance(b) < TOUCH)
