"""The coordinates in which maps, zones and objects meet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, Grid
from rsseg_tf.vector.lon_lat import (
    WORLD,
    as_drawn,
    densified,
    finite,
    in_degrees,
    on_earth,
    valid_polygons,
)
from rsseg_tf.vector.polygons.areas import ellipsoid_areas, square_metres

SLIVER = 1e-5  # a smaller part of a shape comes of reprojecting it
_CYLINDRICAL = ("merc", "eqc", "cea", "mill")  # whose x goes on with the longitude


@contextmanager
def placing(path: object) -> Iterator[None]:
    """Turn a failure to reproject into a refusal that names the file."""
    try:
        yield
    except InputError:
        raise
    except (*GDAL_ERRORS, ValueError) as error:
        raise InputError(
            f"{path}: its coordinates cannot be brought into the CRS of the other inputs "
            f"({first_line(error)}); check the CRS of each"
        ) from None


@dataclass(frozen=True)
class Space:
    """A projected CRS that all inputs have, or longitude and latitude, or None off the Earth."""

    crs: CRS | None
    unit_area: float = 1.0  # off the Earth, what a square of the coordinates' unit counts for

    @classmethod
    def of(cls, systems: Sequence[CRS]) -> "Space":
        is_shared = systems[0].is_projected and all(own == systems[0] for own in systems)
        return cls(systems[0] if is_shared else LON_LAT)

    @property
    def in_degrees(self) -> bool:
        return self.crs is LON_LAT

    def take(self, polygons: np.ndarray, crs: CRS | None) -> np.ndarray:
        """Return valid polygons of `crs` in this space."""
        return in_degrees(polygons, crs) if self.in_degrees else polygons

    def areas(self, polygons: np.ndarray) -> np.ndarray:
        if self.crs:
            return square_metres(polygons, self.crs)
        return shapely.area(polygons) * self.unit_area

    def share(self, parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
        """Return how much of the ground of each polygon a part of it has."""
        if self.crs:
            return ellipsoid_areas(parts, self.crs) / ellipsoid_areas(wholes, self.crs)
        return shapely.area(parts) / shapely.area(wholes)


class Placement:
    """Moves polygons between a space and the columns and rows of a grid."""

    def __init__(self, grid: Grid, space: Space) -> None:
        self._grid, self._space, self._crs = grid, space, grid.ground_crs

    @cached_property
    def footprint(self) -> shapely.Geometry:
        return self.from_pixels(np.array([outline_of(self._grid.box)]))[0]

    def from_pixels(self, shapes: np.ndarray) -> np.ndarray:
        if self._grid.by_control or (self._crs and self._crs.is_geographic):
            # A straight edge may be a curve on the ground, or reach round the Earth.
            shapes = shapely.segmentize(shapes, max(self._grid.box.shape) / 16)
        on_ground = shapely.transform(shapes, self._grid.to_ground)
        return self._space.take(as_drawn(on_ground, self._crs), self._crs)

    def to_pixels(self, shapes: np.ndarray) -> np.ndarray:
        """What lies far from the grid may be left out."""
        if self._space.in_degrees or self._grid.by_control:
            shapes, beyond = shapes.copy(), ~shapely.covers(self._surroundings, shapes)
            cut = valid_polygons(shapely.intersection(shapes[beyond], self._surroundings))
            shapes[beyond] = densified(cut, self._space.crs) if self._space.crs else cut
        if self._space.in_degrees:
            shapes = shapely.transform(shapes, self._projected)
        # Rounded, so that an edge along the pixels takes nothing from the next row.
        return valid_polygons(
            shapely.transform(shapes, lambda xy: self._grid.to_pixels(xy).round(7))
        )

    @cached_property
    def _middle(self) -> tuple[float, float, float]:
        """The x, longitude and latitude of the grid's middle."""
        middle = self._grid.to_ground(np.array([self._grid.box.shape[::-1]]) / 2)
        return middle[0, 0], *finite(middle, self._crs, LON_LAT)[0]

    @cached_property
    def _surroundings(self) -> shapely.Geometry:
        """The ground that the grid's CRS can be trusted to show in one piece."""
        parts = shapely.get_parts(self.footprint)
        margins = np.sqrt(shapely.area(parts)) / 50
        near = shapely.union_all(shapely.envelope(shapely.buffer(shapely.envelope(parts), margins)))
        if self._space.in_degrees:
            opposite = self._middle[1] % 360 - 180
            seams = [shapely.box(x - 1e-9, -90, x + 1e-9, 90) for x in (opposite, opposite + 360)]
            near = (near & WORLD) - shapely.multipolygons(seams)
        shapely.prepare(near)
        return near

    @cached_property
    def _turn(self) -> float | None:
        """The x that goes once round the Earth, in a CRS whose maps may reach beyond its edge."""
        assert self._crs is not None
        if not (self._crs.is_geographic or self._crs.to_dict().get("proj") in _CYLINDRICAL):
            return None
        xs = finite(np.array([(-101.0, 0), (-11, 0), (79, 0), (169, 0)]), LON_LAT, self._crs)[:, 0]
        return 4 * float(np.median(np.diff(xs)))

    def _projected(self, degrees: np.ndarray) -> np.ndarray:
        points = finite(degrees, LON_LAT, self._crs).copy()
        if turn := self._turn:
            points[:, 0] += np.round((self._middle[0] - points[:, 0]) / turn) * turn
        return points


def earthly(crs: CRS | None) -> CRS | None:
    return crs if on_earth(crs) else None
