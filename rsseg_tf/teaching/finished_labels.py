"""The complete labels of the finished areas, and their division. All shapes are in pixels."""

from dataclasses import dataclass

import numpy as np
import shapely

from rsseg_tf.teaching.learning.samples import Samples
from rsseg_tf.vector.shapes.annotations import THIN_WIDTH
from rsseg_tf.vector.shapes.coordinates import repaired

SPECK = 4  # pixels; a piece of an object or of an area that is no larger does not count
TWICE = 0.8  # of an outline; with so much inside a larger one, both are of one object
HELD_OUT, FEWEST = 0.2, 3  # the share of the objects to validate on, and how many there must be
MARGIN, GAP = 3, 1  # pixels of background that go with an object, and between the splits


@dataclass(frozen=True)
class FinishedLabels:
    """Every object that reaches into `area`, whole."""

    area: shapely.Geometry
    shapes: np.ndarray
    names: np.ndarray
    unoutlined: np.ndarray  # the indices of the spots there that show an object which is lacking


def _polygonal(shape: shapely.Geometry) -> shapely.MultiPolygon:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > SPECK]))


def finished_labels(samples: Samples, region: shapely.Geometry) -> FinishedLabels:
    """`region` is the ground of the image that may be used."""
    area, names = _polygonal(samples.finished & region), np.array(samples.table.names, object)
    near = shapely.intersects(area, samples.shapes)
    shapes = repaired(samples.shapes[near & samples.outlines])
    classes = samples.classes[near & samples.outlines]
    kept = (shapely.area(shapes & area) > SPECK) & ~_are_repeated(shapes, classes)
    shapes, classes = shapes[kept], classes[kept]
    spots = np.flatnonzero(near & samples.of_objects & ~samples.outlines)
    bare = [
        _is_bare(samples.shapes[own], area, shapes[classes == samples.classes[own]])
        for own in spots
    ]
    return FinishedLabels(area, shapes, names[classes], spots[np.array(bare, bool)])


def _are_repeated(shapes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Such an outline would cut a false object out of the other."""
    sizes = shapely.area(shapes)
    rank = np.argsort(np.argsort(sizes, kind="stable"))
    small, large = shapely.STRtree(shapes).query(shapes, "intersects")
    pairs = (rank[small] < rank[large]) & (classes[small] == classes[large])
    small, large = small[pairs], large[pairs]
    inside = shapely.area(shapes[small] & shapes[large]) > TWICE * sizes[small]
    return np.isin(np.arange(len(shapes)), small[inside])


def _is_bare(spot: shapely.Geometry, area: shapely.Geometry, outlines: np.ndarray) -> bool:
    inside = shapely.make_valid(spot).buffer(0 if spot.area else THIN_WIDTH / 2) & area
    near = outlines[shapely.dwithin(inside, outlines, MARGIN)]
    rest = inside - shapely.union_all(shapely.buffer(near, MARGIN))
    return bool(rest.area > max(SPECK, inside.area / 2))


def divided(labels: FinishedLabels) -> dict[str, shapely.Geometry]:
    """Return the ground of `train`, and of `val` if some can be spared. No object is in both.

    `val` is one end of the area, so that it adjoins as little of the training ground as it can.
    """
    area, pieces = labels.area, labels.shapes & labels.area
    if len(pieces) < FEWEST:
        return {"train": area}
    centres, options = shapely.get_coordinates(shapely.centroid(pieces)), []
    total = len(set(labels.names))
    for side, along in enumerate(np.hstack([-centres, centres]).T):
        steps, counts = np.unique(along.round(), return_counts=True)  # objects may stand in rows
        if len(steps) < 2:
            continue
        at = np.abs(1 - counts.cumsum()[:-1] / len(along) - HELD_OUT).argmin()
        edge = steps[at : at + 2].mean()
        bounds = list(area.bounds)
        bounds[(side + 2) % 4] = edge if side >= 2 else -edge
        end, is_held = shapely.box(*bounds) & area, along > edge
        if is_held.any() and len(set(labels.names[~is_held])) == total:
            unlike = abs(end.area / area.area - HELD_OUT) + abs(is_held.mean() - HELD_OUT)
            options.append((total - len(set(labels.names[is_held])) + unlike, end, is_held))
    if not options:
        return {"train": area}
    _, end, is_held = min(options, key=lambda option: option[0])
    held, learnt = (shapely.union_all(pieces[own]) for own in (is_held, ~is_held))
    val = ((end - _grown(learnt, MARGIN)) | _grown(held, MARGIN)) - learnt
    val = _polygonal(val & area)
    train = _polygonal(area - _grown(val, GAP))
    return {"train": train, "val": val} if train.area and val.area else {"train": area}


def _grown(shape: shapely.Geometry, pixels: float) -> shapely.Geometry:
    return shape.buffer(pixels, quad_segs=2)
