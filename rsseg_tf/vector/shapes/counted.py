"""Taking the objects that are counted out of a label's features."""

from functools import lru_cache

import numpy as np
import shapely

from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.grid import Grid, times
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.label_features import LabelFeatures, is_blank, label_features
from rsseg_tf.vector.shapes.points import Points, marks_of
from rsseg_tf.vector.shapes.shape_classes import class_indices

DIGITS = 6  # of a pixel, so that rounding puts a point on a shared edge on just one tile
OFF_PICTURE = 0.05  # of the points that were drawn on a picture; so many may slip over its edge
_ELSEWHERE = -1  # in place of a class: not on the image, or on the background


def counted_features(
    label: VectorLabel, grid: Grid, table: ClassTable, margin: float = 0
) -> LabelFeatures:
    """Return the features, with those of the classes of points moved to `points`.

    A point without a class is there too, as ignored. The result is kept, and must not be changed.
    """
    if is_blank(label.path):
        return LabelFeatures(says_empty=True)
    read = _counted if grid.control else _kept  # grids compare equal whatever their control points
    stamps = tuple(file_stamps([label.path])) if label.path.exists() else ()
    return read(label, grid, table, margin, (label.image, len(label.used_by) < 2, stamps))


def _counted(
    label: VectorLabel, grid: Grid, table: ClassTable, margin: float, _key: object
) -> LabelFeatures:
    found = label_features(label, grid, margin)
    dimensions = shapely.get_dimensions(found.shapes)
    every = _marks(found, dimensions, grid)
    marks = every.inside(grid.box)
    # Degrees fall on a picture without coordinates too, but all inside one of its pixels.
    is_speck = len(marks.xy) > 0 and 0 < np.ptp(marks.xy, axis=0).max() < 1
    if is_speck and not (grid.is_georeferenced or found.in_pixels):
        marks = Points.joined()
    # A polygon may reach onto the image though its centre does not.
    is_seen = dimensions == 2
    is_seen[is_seen] = shapely.intersects(found.shapes[is_seen], shapely.box(*grid.bounds()))
    is_seen[marks.indices] = True
    classes = np.full(len(dimensions), _ELSEWHERE)
    for dimension in (0, 2):
        if len(rows := np.flatnonzero(is_seen & (dimensions == dimension))):
            values = [found.values[row] for row in rows.tolist()]
            how = (found.fields, _ELSEWHERE, dimension == 0)
            classes[rows], notes = class_indices(label, table, values, *how)
            found.notes += notes
    is_taken = np.isin(classes, table.point_indices)
    if (is_taken & (dimensions == 2)).any():
        remark = "each polygon of a class of points is one object, at its centre"
        found.notes.append(Finding("label-reading", remark, file=label.path))
    is_taken |= (dimensions == 0) & (classes == IGNORE)
    marks = marks.where(is_taken[marks.indices])
    found.points = marks._replace(indices=classes[marks.indices]).distinct()
    if len(found.points.xy) < len(marks.xy):
        remark = "points that repeat the place and the class of another count once"
        found.notes.append(Finding("label-reading", remark, file=label.path))
    if found.in_pixels:
        _doubt_picture(found, every.where(dimensions[every.indices] == 0), label, grid)
    is_off = (dimensions == 0) & (classes == _ELSEWHERE) & (label.line_width is None)
    found.keep(~(is_taken | is_off))
    return found


_kept = lru_cache(4)(_counted)


def _marks(found: LabelFeatures, dimensions: np.ndarray, grid: Grid) -> Points:
    """Return the columns and rows of points and of polygons' centres, with the feature of each."""
    xy, owners = marks_of(np.where(dimensions == 1, np.array(None), found.shapes))
    xy = np.column_stack(times(~grid.transform, tuple(xy.T))).round(DIGITS)
    if found.in_pixels:  # a click on the far edge is on the picture too
        xy[xy == (grid.width, grid.height)] -= 10.0**-DIGITS
    if found.by_index:
        xy = np.where(dimensions[owners, None] == 0, np.floor(xy) + 0.5, xy)
    return Points(xy, owners)


def _doubt_picture(found: LabelFeatures, drawn: Points, label: VectorLabel, grid: Grid) -> None:
    if not (off := len(drawn.xy) - len(drawn.inside(grid.box).xy)):
        return
    remark = f"{off} of its {len(drawn.xy)} points lie outside the image ({grid.size_text})"
    found.notes.append(Finding("label-reading", f"{remark}, and are skipped", file=label.path))
    if len(drawn.xy) - len(drawn.inside(grid.box.grown(2)).xy) > max(
        1, OFF_PICTURE * len(drawn.xy)
    ):
        way = "x and y may be swapped, or be those of a picture of another size; correct them"
        found.doubts.append(Finding("points-off-image", f"{remark}. {way}", file=label.path))
