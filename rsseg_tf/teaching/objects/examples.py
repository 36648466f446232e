"""The samples as examples of single objects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from rsseg_tf.errors import listing
from rsseg_tf.outlining.overlaps import Found
from rsseg_tf.outlining.search import ids_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.teaching.learning.samples import Samples
from rsseg_tf.vector.shapes.coordinates import repaired
from rsseg_tf.vector.shapes.roles import Role

FIRST, NEWEST = 20, 40  # outlines that are learnt from, and as many rejections
DAB_SIDE, DAB_SHARE = 24, 0.25  # at most: in the model's pixels, and of a usual outline's area
ROUND = 0.9  # of the circle around it, which a disc fills


def lacking_outline(name: str) -> str:
    return (
        f"no {name} is outlined yet. Its single objects are learnt from examples, so draw a "
        "polygon around each of a few whole ones"
    )


def some_of(shapes: np.ndarray) -> np.ndarray:
    return np.delete(shapes, np.s_[FIRST:-NEWEST])


def given_objects(samples: Samples, kinds: Sequence[int], frame: Box) -> tuple[Found, np.ndarray]:
    """Return each polygon of the classes' outlines, and which were drawn and not accepted."""
    at = np.flatnonzero(samples.outlines & np.isin(samples.classes, kinds))
    shapes = samples.shapes[at]
    shapes = np.where(shapely.is_valid(shapes), shapes, repaired(shapes))
    parts, owners = shapely.get_parts(shapes, return_index=True)
    on_image = shapely.area(shapely.intersection(parts, shapely.box(0, 0, *frame.shape[::-1]))) > 0
    parts, at = parts[on_image], at[owners[on_image]]
    ones = np.ones(len(parts))
    found = Found(ids_of(parts), parts, samples.classes[at], ones, ones > 0)
    return found, ~samples.accepted[at]


def others_than(samples: Samples, kind: int) -> np.ndarray:
    """Return the samples of all other classes, as polygons."""
    shapes = shapely.make_valid(samples.shapes[samples.classes != kind])
    return shapely.buffer(shapes, np.where(shapely.area(shapes) > 0, 0, 0.5), quad_segs=2)


def with_dabs_as_spots(samples: Samples, grain: float, file: object) -> Samples:
    """Tell outlines from the small discs or stamps with which spots are marked in the same layer.

    `grain` is the side of a model's pixel.
    """
    roles, dabs = samples.roles.copy(), list[int]()
    drawn = samples.outlines & ~samples.accepted
    for kind in np.unique(samples.classes[drawn]):
        at = np.flatnonzero(drawn & (samples.classes == kind))
        areas = shapely.area(samples.shapes[at])
        radii = shapely.minimum_bounding_radius(samples.shapes[at])
        ordered = np.sort(areas)
        twins = np.searchsorted(ordered, areas * 1.001) - np.searchsorted(ordered, areas * 0.999)
        is_dab = (2 * radii <= DAB_SIDE * grain) & (
            (areas > ROUND * np.pi * radii**2) | (twins > 2)
        )
        if not is_dab.all():
            dabs += at[is_dab & (areas < DAB_SHARE * np.median(areas[~is_dab]))].tolist()
    if not dabs:
        return samples
    roles[dabs] = Role.SPOT
    remark = (
        f"sample {listing(samples.ids[at] for at in dabs)}: is a small disc or stamp, so it marks "
        "a spot of its class and is no whole object"
    )
    return replace(
        samples, roles=roles, notes=[*samples.notes, Finding("label-reading", remark, file=file)]
    )
