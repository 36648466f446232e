"""Where a raster's pixels lie on the ground."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.io import DatasetReader
from rasterio.warp import transform_bounds

from rsseg_tf.errors import InputError
from rsseg_tf.raster.geometry import Box

IDENTITY = Affine.identity()
SAME_PLACE = 0.01  # pixels; world files round their numbers


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    transform: Affine = IDENTITY
    crs: CRS | None = None
    # Ground control points or RPCs of an image that is not rectified, as rasterio's keywords.
    control: dict[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, raster: DatasetReader) -> "Grid":
        control: dict[str, Any] = {}
        if raster.transform == IDENTITY and raster.gcps[0]:
            control = {"gcps": raster.gcps[0], "crs": raster.gcps[1] or CRS()}
        if raster.rpcs:
            control["rpcs"] = raster.rpcs
        return cls(raster.height, raster.width, raster.transform, raster.crs or None, control)

    @property
    def box(self) -> Box:
        return Box(0, 0, self.height, self.width)

    @property
    def placed(self) -> bool:
        """Whether the pixels have coordinates, with or without a CRS."""
        return bool(self.transform != IDENTITY)

    @property
    def size_text(self) -> str:
        return f"{self.width} x {self.height} px"

    def profile(self) -> dict[str, Any]:
        """Return the keywords that give a new raster this grid."""
        place = {"transform": self.transform} if self.placed else {}
        return {"height": self.height, "width": self.width, "crs": self.crs} | place | self.control

    def transform_of(self, box: Box) -> Affine:
        return self.transform @ Affine.translation(box.left, box.top)

    def _corners(self) -> np.ndarray:
        points = [(x, y) for x in (0, self.width) for y in (0, self.height)]
        return np.array([self.transform @ point for point in points])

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
        corners = np.array([~other.transform @ tuple(point) for point in self._corners()])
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
