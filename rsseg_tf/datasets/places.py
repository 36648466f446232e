"""Where scenes lie: which of them share ground, and which pixel size most of them have."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.datasets.reader import SceneReader, open_scene
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, Grid, reprojected, unwrapped
from rsseg_tf.raster.scene import Scene


@dataclass(frozen=True)
class Place:
    """What a scene's headers say. Its outline is in the columns and rows of its image."""

    scene: Scene
    grid: Grid
    outline: shapely.Geometry

    @classmethod
    def of(cls, scene: Scene) -> "Place":
        with open_scene(scene) as reader:
            return cls.seen_by(reader)

    @classmethod
    def seen_by(cls, reader: SceneReader) -> "Place":
        return cls(reader.scene, reader.native, reader.region.outline)


def _in_degrees(points: np.ndarray, crs: CRS | None) -> np.ndarray:
    return unwrapped(reprojected(points, crs, LON_LAT)) if crs else points


def footprint(grid: Grid, outline: shapely.Geometry | None = None) -> shapely.Geometry | None:
    """Return where an outline in pixels lies: in degrees, or without a CRS in its own units."""
    if not grid.is_georeferenced:
        return None
    outline = shapely.box(0, 0, grid.width, grid.height) if outline is None else outline
    dense = shapely.segmentize(outline, max(grid.box.shape) / 8)
    with suppress(*GDAL_ERRORS):
        return shapely.make_valid(
            shapely.transform(dense, lambda xy: _in_degrees(grid.to_ground(xy), grid.ground_crs))
        )
    return shapely.make_valid(shapely.transform(dense, grid.to_ground))


def moved(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Return (N, 2) columns and rows of one grid as those of the same ground on another."""
    if source is target:
        return points
    return target.to_pixels(
        reprojected(source.to_ground(points), source.ground_crs, target.ground_crs)
    )


def overlapping_pairs(places: Sequence[Place]) -> list[tuple[int, int]]:
    """Return each two scenes that share ground. Those that only touch do not."""
    # Half a pixel less, as world files round their numbers.
    inner = [place.outline.buffer(-0.5, join_style="mitre") for place in places]
    prints = np.array(
        [footprint(p.grid, own) for p, own in zip(places, inner, strict=True)], object
    )
    pairs = set(map(tuple, shapely.STRtree(prints).query(prints, "intersects").T.tolist()))
    unplaced: dict[object, list[int]] = {}
    for index, place in enumerate(places):
        if prints[index] is None:
            twins = unplaced.setdefault(place.scene.image, [])
            pairs |= {(twin, index) for twin in twins if inner[twin].intersects(inner[index])}
            twins.append(index)
    return sorted((a, b) for a, b in pairs if a < b)


def median_pixel_size(sizes: Iterable[tuple[float | None, float]]) -> float | None:
    """Return the median pixel's size, from each scene's size and count; None if most lack one."""
    pairs = list(sizes)
    known = sorted((size, count) for size, count in pairs if size)
    totals = np.cumsum([count for _, count in known])
    if not known or 2 * totals[-1] < sum(count for _, count in pairs):
        return None
    return float(f"{known[int(np.searchsorted(totals, totals[-1] / 2))][0]:.4g}")
