"""A scene's true and predicted points, and what became of each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from scipy.spatial.distance import pdist

from rsseg_tf.datasets.places import footprint, moved
from rsseg_tf.evaluation.object_files import Predictions
from rsseg_tf.evaluation.point_matches import MOST_METRES, MOST_PIXELS, match_points
from rsseg_tf.raster.grids.box_shapes import lie_in
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, Grid, reprojected
from rsseg_tf.raster.grids.ground_area import TRUE_TO_SCALE
from rsseg_tf.vector.shapes.points import Points


class PointMatching(NamedTuple):
    """The points of one class in one scene, as (N, 2) columns and rows."""

    found: np.ndarray  # true ones that have a prediction
    partners: np.ndarray  # those predictions
    missed: np.ndarray
    false: np.ndarray
    distances: np.ndarray  # of the pairs


def reach(grid: Grid, within: float | None) -> float:
    """Return the pixels beyond an image in which points matter: partners, and their partners."""
    side = min(grid.pixel_sides) if grid.pixel_sides else 1
    return 2 * max((within or MOST_METRES) / side, MOST_PIXELS)


def _as_points(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return places, and the shape of each. A polygon has its centroid, if that lies inside it."""
    marks, polygons = shapes.copy(), np.flatnonzero(shapely.get_dimensions(shapes) == 2)
    marks[polygons] = shapely.centroid(shapes[polygons])
    hollow = polygons[~shapely.intersects(shapes[polygons], marks[polygons])]
    marks[hollow] = shapely.point_on_surface(shapes[hollow])
    return shapely.get_coordinates(marks, return_index=True)


class _Marks:
    """Points, sorted by row, and whether the ground under each is scored."""

    def __init__(self, points: Points) -> None:
        self.points = points.where(np.argsort(points.xy[:, 1], kind="stable"))
        self._rows = np.ascontiguousarray(self.points.xy[:, 1])
        self.is_scored = np.zeros(len(self._rows), bool)

    def add(self, box: Box, scored: np.ndarray) -> None:
        near = np.arange(*np.searchsorted(self._rows, (box.top, box.bottom)))
        near = near[lie_in(self.points.xy[near], box)]
        self.is_scored[near] = scored[self.points.where(near).pixels(box)]


class ScenePoints:
    """Collects which of a scene's points lie on scored ground, from the blocks that are counted."""

    def __init__(
        self, grid: Grid, true: Points, predicted: Predictions, classes: list[int]
    ) -> None:
        kept = np.flatnonzero(np.isin(predicted.indices, classes))
        xy, owners = _as_points(predicted.shapes[kept])
        points, is_own = Points(xy, predicted.indices[kept[owners]]), predicted.is_own[kept[owners]]
        self.grid = grid
        self._marks = [_Marks(own) for own in (true, points.where(is_own), points.where(~is_own))]
        self._neighbours = Points.joined()

    def add(self, box: Box, scored: np.ndarray) -> None:
        for marks in self._marks:
            marks.add(box, scored)

    @property
    def true(self) -> Points:
        return self._marks[0].points.where(self._marks[0].is_scored)

    def look_at(self, others: Sequence["ScenePoints"], within: float | None) -> None:
        """Take note of the true points of other scenes that lie just beyond this one's image."""
        near, parts = self.grid.box.grown(int(reach(self.grid, within))), []
        for other in others:
            xy, indices = other.true
            points = Points(moved(xy, other.grid, self.grid), indices).inside(near)
            parts.append(points.where(~lie_in(points.xy, self.grid.box)))
        self._neighbours = Points.joined(parts).distinct()

    def match(self, index: int, within: float, in_metres: bool) -> PointMatching:
        """Pair the scored points, and then those that are left with the ones around them.

        A pair across the edge of the scored ground belongs to the side of its true point.
        """
        own = self._marks[1]
        beside = [marks.points.where(~marks.is_scored) for marks in self._marks]
        groups = (
            self.true,
            Points.joined([beside[0], self._neighbours]),
            own.points.where(own.is_scored),
            Points.joined(beside[1:]),
        )
        parts = [group.xy[group.indices == index] for group in groups]
        xy, starts = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]
        ours, ours_around, theirs, theirs_around = np.split(np.arange(len(xy)), starts)
        places = to_metres(xy, self.grid) if in_metres else xy
        partner, distance = np.full(len(xy), -1), np.zeros(len(xy))
        for a, b in (ours, theirs), (np.r_[ours, ours_around], np.r_[theirs, theirs_around]):
            a, b = a[partner[a] < 0], b[partner[b] < 0]
            i, j, apart = match_points(places[a], places[b], within)
            partner[a[i]], partner[b[j]], distance[a[i]] = b[j], a[i], apart
        found = ours[partner[ours] >= 0]
        missed, false = (xy[side[partner[side] < 0]] for side in (ours, theirs))
        return PointMatching(xy[found], xy[partner[found]], missed, false, distance[found])


def to_metres(xy: np.ndarray, grid: Grid) -> np.ndarray:
    """Return columns and rows in a plane whose distances are metres on the ground."""
    if grid.stated_size or (crs := grid.ground_crs) is None:
        return xy * grid.stated_size
    corners = grid.to_ground(np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * grid.box.shape[::-1])
    unit = 0 if crs.is_geographic else crs.units_factor[1]
    with suppress(*GDAL_ERRORS):  # a local system, which has no place on the Earth
        middle = grid.to_ground(np.array([[grid.width / 2, grid.height / 2]]))
        east, north = reprojected(middle, crs, LON_LAT)[0]
        plane = CRS.from_dict(proj="aeqd", lon_0=east, lat_0=north, datum="WGS84")
        true = pdist(reprojected(corners, crs, plane))
        if not np.allclose(pdist(corners) * unit, true, TRUE_TO_SCALE, 0):
            return reprojected(grid.to_ground(xy), crs, plane)
    return grid.to_ground(xy) * unit


def neighbours(
    scenes: Sequence[ScenePoints], within: float | None
) -> Iterator[tuple[ScenePoints, list[ScenePoints]]]:
    """Yield each scene with the others that lie within its reach."""
    prints = np.empty(len(scenes), object)
    for number, own in enumerate(scenes):
        frame = shapely.box(0, 0, own.grid.width, own.grid.height)
        prints[number] = footprint(own.grid, frame.buffer(reach(own.grid, within), quad_segs=1))
    tree = shapely.STRtree(prints)
    for own, place in zip(scenes, prints, strict=True):
        yield own, [scenes[n] for n in tree.query(place) if scenes[n].grid != own.grid]
