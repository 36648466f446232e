"""Whether points lie on their objects, and whether all of their image was searched for those."""

import math
from collections.abc import Iterator

import numpy as np
import shapely

from rsseg_tf.audit.label_checks import background
from rsseg_tf.audit.label_checks.background import BARE, BETWEEN, DRAWN, Ground
from rsseg_tf.audit.label_checks.sample import ACROSS, SIDE, LabelSample, pieces_at
from rsseg_tf.datasets.places import footprint
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.points import Points

RADIUS = 1  # pixels around a point's own, which are taken to show its object
CHANCE = 1e-4  # under which points that were strewn evenly would not gather as they do
CHIP = 600**2  # pixels; an image of fewer is searched whole, if it is one of several
PROBED, FEWEST = 64, 8  # points, at which the image is read
# How far the colours at turned points must be from the image's usual ones: Hotelling's T squared,
# and that as a multiple of the points' own.
STRIKING, CLEARLY = 60, 8


def ground_of_points(
    reader: SceneReader, sample: LabelSample, table: ClassTable, points: Points, images: int
) -> Ground | None:
    """Return what `unlabelled_ground` weighs, for one of a dataset's so many `images`.

    Objects gather by nature, so one of many images with a file each is taken to be complete.
    """
    if sample.scene.areas or not sample.pieces:
        return None
    if not len(points.xy) and any(found.says_empty for _, found in sample.shapes):
        return None
    hull, region = _hull(points.xy), reader.region.outline
    span = hull.buffer(background.MARGIN) & region
    spread, inner = span.area / region.area, len(points.xy) - shapely.get_num_coordinates(hull)
    if len(points.xy) and spread ** max(inner, len(points.xy) / 3) > CHANCE:
        span, spread = region, 1.0
    pieces = sample.pieces
    if pieces[0].box != sample.frame:  # the squares of a large image may miss all points
        chosen = points.xy[:: len(points.xy) // ACROSS + 1].astype(int)
        boxes = (Box(y, x, y, x).grown(SIDE // 2).clipped(sample.frame) for x, y in chosen.tolist())
        pieces = pieces + pieces_at(reader, reader.labels(table), boxes)
    parts = []
    for box, bands, labels in pieces:
        rows, columns = np.indices(box.shape) + 0.5
        kinds = np.where(
            shapely.contains_xy(span, columns + box.left, rows + box.top), BETWEEN, BARE
        )
        kinds[points.discs(box, RADIUS, IGNORE) != IGNORE] = DRAWN
        parts.append((background.looks_of(bands)[:, labels != IGNORE].T, kinds[labels != IGNORE]))
    looks, kinds = map(np.concatenate, zip(*parts, strict=True))
    if not len(kinds):
        return None
    kinds, looks = kinds[kept := background.some_of_each(kinds)], looks[kept]
    drawn = min(len(points.xy) * math.pi * (RADIUS + 0.25) ** 2, span.area)
    areas = np.array([drawn, span.area - drawn, max(0, region.area - span.area)])
    is_shared = any(len(own.used_by) > 1 and not found.in_pixels for own, found in sample.shapes)
    return Ground(
        sample.scene, looks, (kinds == DRAWN).astype(np.uint8), kinds,
        weights=(areas / np.bincount(kinds, minlength=3).clip(1))[kinds],
        spread=spread,
        is_from_gis=is_shared or images < (background.FEW if sample.pixels > CHIP else 3),
        span=None if span.is_empty else footprint(sample.grid, span),
        extent=footprint(sample.grid),
        of_points=True,
    )  # fmt: skip


def _hull(xy: np.ndarray) -> shapely.Geometry:
    """A line through many points is far quicker to make than as many geometries."""
    return (shapely.linestrings(xy) if len(xy) > 1 else shapely.MultiPoint(xy)).convex_hull


def misplaced_points(reader: SceneReader, sample: LabelSample, points: Points) -> Iterator[Finding]:
    """Columns and rows in a table are easily swapped, or counted from the bottom."""
    files = [own.path for own, found in sample.shapes if own.in_pixels and len(found.points.xy)]
    if not files or len(points.xy) < FEWEST or not sample.pieces:
        return
    x, y = points.xy[:: len(points.xy) // PROBED + 1].T
    height = reader.native.height
    ways = {
        "as given": (x, y),
        "with x and y swapped": (y, x),
        "with y counted from the bottom": (x, height - y),
    }
    usual = np.concatenate(
        [_smoothed(own.bands)[:, ::3, ::3].reshape(len(own.bands), -1) for own in sample.pieces], 1
    )
    usual = usual[:, np.isfinite(usual).all(0)]
    if usual.shape[1] < PROBED:
        return
    precision, fits = np.linalg.pinv(np.atleast_2d(np.cov(usual)), 1e-6), {}
    for way, xy in ways.items():
        found = _colours_at(reader, sample, Points(np.column_stack(xy), x).inside(sample.frame))
        off = found.mean(0) - usual.mean(1) if len(found) else np.zeros(len(usual))
        fits[way] = len(found) * float(off @ precision @ off)
    way = max(fits, key=fits.__getitem__)
    if fits[way] > max(STRIKING, CLEARLY * fits["as given"]):
        remark = (
            f"its points fit the colours of {sample.scene.image[0].name} far better {way}; x is "
            "the column, and y the row from the top. Correct the points, or their columns' names"
        )
        yield Finding("shifted-labels", remark, file=files[0])


def _smoothed(bands: np.ndarray) -> np.ndarray:
    from scipy.ndimage import convolve

    return convolve(bands, np.full((1, 3, 3), 1 / 9, "f4"), mode="nearest")


def _colours_at(reader: SceneReader, sample: LabelSample, points: Points) -> np.ndarray:
    """Return (N, bands) for those of the points that have data."""
    if (whole := sample.pieces[0]).box == sample.frame:
        colours = _smoothed(whole.bands)[(slice(None), *points.pixels(whole.box))].T
    else:
        boxes = (Box(y, x, y + 1, x + 1).grown(1) for x, y in points.xy.astype(int).tolist())
        read = (reader.read(box.clipped(reader.native.box)) for box in boxes)
        means = [data.mean((1, 2)) for data, valid in read if valid.all()]
        colours = np.reshape(means, (-1, len(whole.bands)))
    return colours[np.isfinite(colours).all(1)]
