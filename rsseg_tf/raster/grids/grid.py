"""Where a raster's pixels lie on the ground."""

import math
import operator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.warp import transform_bounds

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box

IDENTITY = Affine.identity()
GDAL_ERRORS = (RasterioError, CPLE_BaseError)
LON_LAT = CRS.from_epsg(4326)
EARTH_RADIUS, SQUARED_ECCENTRICITY = 6_378_137.0, 6.694_379_99e-3  # of WGS 84
# Version 2 of affine applies and chains transforms with *, and version 3 with @.
times = operator.matmul if hasattr(Affine, "__matmul__") else operator.mul
SAME_PLACE = 0.01  # pixels; world files round their numbers
SIZE_TAG = "RSSEG_TF_PIXEL_SIZE"  # the metadata item that holds a stated pixel size


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    transform: Affine = IDENTITY
    crs: CRS | None = None
    # Ground control points or RPCs of an image that is not rectified, as rasterio's keywords.
    control: dict[str, Any] = field(default_factory=dict, compare=False)
    # The side of a pixel in metres, as a user gave it, where the georeferencing does not.
    stated_size: float | None = field(default=None, compare=False)
    # Whether the file holds the identity as its transform. That gives no place, but a GIS obeys it.
    stores_identity: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, raster: DatasetReader) -> "Grid":
        control: dict[str, Any] = {}
        if raster.transform == IDENTITY and raster.gcps[0]:
            control = {"gcps": raster.gcps[0], "crs": raster.gcps[1] or CRS()}
        if raster.rpcs:
            control["rpcs"] = raster.rpcs
        grid = cls(raster.height, raster.width, raster.transform, raster.crs or None, control)
        if not (grid.placed or control) and _has_transform(raster):
            grid = replace(grid, stores_identity=True)
        with suppress(KeyError, ValueError):
            return grid.with_pixel_size(float(raster.tags()[SIZE_TAG]))
        return grid

    def with_pixel_size(self, metres: float | None) -> "Grid":
        """Return the grid with a stated pixel size, unless its georeferencing gives one."""
        if metres is None or not 0 < metres < math.inf or self._measured_sides:
            return self
        return replace(self, stated_size=metres)

    @property
    def box(self) -> Box:
        return Box(0, 0, self.height, self.width)

    @property
    def placed(self) -> bool:
        """Whether the pixels have coordinates, with or without a CRS."""
        return bool(self.transform != IDENTITY)

    @cached_property
    def by_control(self) -> bool:
        """Whether only control points or RPCs say where the pixels lie."""
        if self.placed or not self.control:
            return False
        try:
            return bool(np.isfinite(self._through_control("xy", np.zeros((1, 2)))).all())
        except (*GDAL_ERRORS, ValueError):  # too few points, or all in one line
            return False

    @property
    def is_georeferenced(self) -> bool:
        return self.placed or self.by_control

    @property
    def is_below_axis(self) -> bool:
        """Whether a GIS shows row r at y = -r, as it does when nothing says where pixels lie."""
        return not (self.is_georeferenced or self.stores_identity)

    @property
    def ground_crs(self) -> CRS | None:
        """The CRS of `to_ground`'s coordinates."""
        if not self.by_control:
            return self.crs if self.placed else None
        return (self.control["crs"] or None) if "gcps" in self.control else LON_LAT

    def to_ground(self, points: np.ndarray) -> np.ndarray:
        """Return (N, 2) of (column, row) as coordinates."""
        if not self.by_control:
            return np.column_stack(times(self.transform, tuple(points.T)))
        return self._through_control("xy", points[:, ::-1], offset="ul")

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Return (N, 2) coordinates as (column, row)."""
        if not self.by_control:
            return np.column_stack(times(~self.transform, tuple(points.T)))
        return self._through_control("rowcol", points, op=np.positive)[:, ::-1]

    def _through_control(self, direction: str, points: np.ndarray, **options: Any) -> np.ndarray:
        if len(points) == 0:
            return points
        if "gcps" in self.control:
            transformer = GCPTransformer(self.control["gcps"])
        else:  # without a terrain model, the ground is taken to lie at the RPCs' mean height
            transformer = RPCTransformer(self.control["rpcs"], RPC_PIXEL_ERROR_THRESHOLD=1e-4)
            options["zs"] = np.full(len(points), self.control["rpcs"].height_off)
        with rasterio.Env(), transformer:
            return np.column_stack(getattr(transformer, direction)(*points.T, **options))

    @property
    def pixel_sides(self) -> tuple[float, float] | None:
        """The height and width of the middle pixel in metres on the ground, if that is known."""
        return (self.stated_size, self.stated_size) if self.stated_size else self._measured_sides

    @cached_property
    def _measured_sides(self) -> tuple[float, float] | None:
        crs, middle = self.ground_crs, np.array([self.width, self.height]) / 2
        if not crs:
            return None
        corners = self.to_ground(middle + np.array([(0, 0), (0, 1), (1, 0)]))
        stated = None
        if not crs.is_geographic:
            stated = np.hypot(*(corners[1:] - corners[0]).T) * crs.units_factor[1]
        true = _metres_from_first(corners, crs)
        # A projection that is true to scale gives round numbers, which are the ones to show.
        if true is None or (stated is not None and np.allclose(stated, true, rtol=0.01, atol=0)):
            true = stated
        if true is None or not (np.isfinite(true).all() and (true > 0).all()):
            return None
        return float(true[0]), float(true[1])

    @property
    def pixel_size(self) -> float | None:
        """The side, in metres, of a square with the area of a pixel."""
        return math.sqrt(math.prod(self.pixel_sides)) if self.pixel_sides else None

    def resized(self, height: int, width: int) -> "Grid":
        """Return the same ground in another number of pixels. Control points are not kept."""
        zoom = Affine.scale(self.width / width, self.height / height)
        size = self.stated_size and self.stated_size * math.sqrt(zoom.determinant)
        if not self.placed:
            return Grid(height, width, stated_size=size)
        return Grid(height, width, times(self.transform, zoom), self.crs, stated_size=size)

    @property
    def size_text(self) -> str:
        return f"{self.width} x {self.height} px"

    def profile(self) -> dict[str, Any]:
        """Return the keywords that give a new raster this grid."""
        place = {"transform": self.transform} if self.placed or self.stores_identity else {}
        return {"height": self.height, "width": self.width, "crs": self.crs} | place | self.control

    def tags(self) -> dict[str, str]:
        """Return the metadata that a new raster needs beside the `profile`."""
        return {SIZE_TAG: str(self.stated_size)} if self.stated_size else {}

    def part(self, box: Box) -> "Grid":
        height, width = box.shape
        return replace(self, height=height, width=width, transform=self.transform_of(box))

    def transform_of(self, box: Box) -> Affine:
        return times(self.transform, Affine.translation(box.left, box.top))

    def _corners(self) -> np.ndarray:
        points = [(x, y) for x in (0, self.width) for y in (0, self.height)]
        return np.array([times(self.transform, point) for point in points])

    def bounds(self, crs: CRS | None = None) -> tuple[float, float, float, float]:
        """Return (west, south, east, north), in `crs` if both it and the grid's are known."""
        (west, south), (east, north) = self._corners().min(0), self._corners().max(0)
        if crs and self.crs and crs != self.crs:
            return transform_bounds(self.crs, crs, west, south, east, north)
        return west, south, east, north

    def shares_pixels(self, other: "Grid") -> bool:
        """Whether pixel (i, j) is the same place on both grids, whatever their sizes."""
        if self.crs and other.crs and self.crs != other.crs:
            return False
        corners = np.array([times(~other.transform, tuple(point)) for point in self._corners()])
        own = [(x, y) for x in (0, self.width) for y in (0, self.height)]
        return bool(np.abs(corners - own).max() < SAME_PLACE)

    def check_same(self, source: object, other: "Grid", other_source: object) -> None:
        """Refuse a result that is not on this grid."""
        located = self.placed and other.placed
        if self.box != other.box or (located and not self.shares_pixels(other)):
            raise InputError(
                f"{other_source} ({other.size_text}) is not on the grid of {source} "
                f"({self.size_text}); it belongs to another scene, or was resampled"
            )

    def overlaps(self, other: "Grid") -> bool:
        west, south, east, north = self.bounds()
        left, bottom, right, top = other.bounds(self.crs)
        return bool(left < east and west < right and bottom < north and south < top)


def _has_transform(raster: DatasetReader) -> bool:
    """rasterio gives the identity for a missing transform too, but a VRT tells the two apart."""
    with suppress(*GDAL_ERRORS), MemoryFile(ext="vrt") as file:
        rasterio.shutil.copy(raster, file.name, driver="VRT")
        return b"<GeoTransform>" in file.read()
    return False  # it is damaged, which reading its pixels will say


def reprojected(points: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Return (N, 2) coordinates in `target`; as they are, unless both systems are known."""
    if not (source and target and source != target and len(points)):
        return points
    return np.column_stack(warp.transform(source, target, *points.T))


def _metres_from_first(points: np.ndarray, crs: CRS) -> np.ndarray | None:
    """Return the distances on the ellipsoid from the first of some close points to the others."""
    try:
        degrees = reprojected(points, crs, LON_LAT)
    except GDAL_ERRORS:  # a local system, which has no place on the Earth
        return None
    if not (np.abs(degrees) <= (360, 90)).all():
        return None
    east, north = np.radians((degrees[1:] - degrees[0] + 180) % 360 - 180).T
    latitude = math.radians(degrees[0, 1])
    squash = 1 - SQUARED_ECCENTRICITY * math.sin(latitude) ** 2
    across = EARTH_RADIUS / math.sqrt(squash)
    along = across * (1 - SQUARED_ECCENTRICITY) / squash
    return np.hypot(east * across * math.cos(latitude), north * along)


def metres_text(metres: float) -> str:
    return f"{metres * 100:.3g} cm" if metres < 0.9995 else f"{metres:.4g} m"


def sides_text(sides: tuple[float, float]) -> str:
    """Spell a pixel's size: by both its sides, if they clearly differ."""
    if max(sides) < 1.05 * min(sides):
        return metres_text(math.sqrt(math.prod(sides)))
    return " by ".join(map(metres_text, sides))


def unwrapped(degrees: np.ndarray) -> np.ndarray:
    """Return the degrees of one place, going on beyond 180 east if it lies across that."""
    if len(degrees) == 0 or not np.ptp(degrees[:, 0]) > 180 or np.abs(degrees[:, 0]).min() < 90:
        return degrees
    return np.column_stack([degrees[:, 0] % 360, degrees[:, 1]])
