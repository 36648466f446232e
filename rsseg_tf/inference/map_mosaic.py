"""Maps that adjoin or overlap, read as one map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from rsseg_tf.datasets.places import footprint, moved
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.map_set import MapSet
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import SAME_PLACE, Grid
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding

REACH = 0.25  # pixels by which maps may miss or overlap each other, as world files round
# Resampling may give this many times the maps' own pixels, or in any case this many pixels.
MOST_GROWTH, ANY_PIXELS = 16, 1 << 28


class MapMosaic:
    """Some of the `maps`, on one `grid` with the pixels of the finest of them."""

    def __init__(self, maps: MapSet, numbers: Sequence[int]) -> None:
        self._maps, self._numbers = maps, numbers
        self.name, grids = maps.paths[numbers[0]], [maps.grids[number] for number in numbers]
        self.grid, self._frames, self._aligned = grids[0], [grids[0].box], [True]
        if len(numbers) > 1:
            self._arrange(grids)
        self._tree = shapely.STRtree([outline_of(frame) for frame in self._frames])

    def _arrange(self, grids: list[Grid]) -> None:
        paths = [self._maps.paths[number] for number in self._numbers]
        if not (placed := [grid for grid in grids if grid.placed]):
            raise InputError(f"{listing(paths, 3)}: are not rectified, so they cannot be joined")
        sizes = np.array(
            [own.pixel_size or abs(own.transform.determinant) ** 0.5 for own in placed]
        )
        finest = placed[np.argmax(sizes < 1.01 * sizes.min())]
        self.grid = finest.part(Box.around(_frame(grid, finest) for grid in grids))
        self._frames = [_frame(grid, self.grid) for grid in grids]
        self._aligned = [
            grid.box.shape == frame.shape and grid.shares_pixels(self.grid.part(frame))
            for grid, frame in zip(grids, self._frames, strict=True)
        ]
        others = [path for path, fits in zip(paths, self._aligned, strict=True) if not fits]
        model, own = paths[grids.index(finest)], sum(grid.box.area for grid in grids)
        if sum(frame.area for frame in self._frames) > max(MOST_GROWTH * own, ANY_PIXELS):
            raise InputError(
                f"{listing(others, 3)}: far coarser than {model}, on whose grid they would be "
                "joined; give the maps of each pixel size by themselves"
            )
        remark = f"is resampled to the grid of {model}, by the nearest pixel"
        report_findings(Finding("resampled", remark, file=path) for path in others)

    def read(self, box: Box) -> np.ndarray:
        """Where maps overlap, the first that has a class at a pixel counts."""
        result = np.full(box.shape, IGNORE, np.uint8)
        for tile in np.sort(self._tree.query(outline_of(box))):
            if not (part := box.clipped(frame := self._frames[tile])).area:
                continue
            own, number = result[part.within(box)], self._numbers[tile]
            if self._aligned[tile]:
                inside = part.shifted(-frame.top, -frame.left)
                np.copyto(own, self._maps.read(number, inside), where=own == IGNORE)
            else:
                empty = own == IGNORE
                own[empty] = self._nearest(number, np.argwhere(empty) + part[:2])
        return result

    def _nearest(self, number: int, pixels: np.ndarray) -> np.ndarray:
        """Return a map's classes under the centres of (N, 2) rows and columns of the mosaic."""
        grid, found = self._maps.grids[number], np.full(len(pixels), IGNORE, np.uint8)
        # A centre on the border of two maps must not fall beside both by rounding.
        at = np.floor(moved(pixels[:, ::-1] + 0.5, self.grid, grid) + 1e-4)[:, ::-1]
        if (inside := ((at >= 0) & (at < grid.box.shape)).all(1)).any():
            at = at[inside].astype(int)
            around = Box(*at.min(0).tolist(), *(at.max(0) + 1).tolist())
            found[inside] = self._maps.read(number, around)[*(at - around[:2]).T]
        return found


def _frame(grid: Grid, on: Grid) -> Box:
    """Return the pixels of `on` around a grid."""
    outline = shapely.segmentize(outline_of(grid.box), max(grid.box.shape) / 16)
    at = moved(shapely.get_coordinates(outline), grid, on)[:, ::-1]
    return Box(*map(int, (*np.floor(at.min(0) + SAME_PLACE), *np.ceil(at.max(0) - SAME_PLACE))))


def map_mosaics(maps: MapSet) -> list[MapMosaic]:
    """Return a mosaic for each group of maps that hang together."""
    grids, joined = maps.grids, DisjointSet(range(len(maps.grids)))
    if len(grids) > 1:
        _check_places(maps)
        if all(grid.placed and grid.crs == grids[0].crs for grid in grids):
            grids = [replace(grid, crs=None) for grid in grids]  # so they meet in their own plane
        grown, shrunk = (
            [footprint(own, outline_of(own.box).buffer(by, join_style="mitre")) for own in grids]
            for by in (REACH, -REACH)
        )
        for first, second in shapely.STRtree(grown).query(grown, "intersects").T.tolist():
            joined.merge(first, second)
        first, second = shapely.STRtree(shrunk).query(shrunk, "intersects")
        if shared := [maps.paths[number] for number in np.unique(first[first != second])]:
            note(f"{listing(shared, 3)} share ground; there the first that has a class counts")
    return [MapMosaic(maps, numbers) for numbers in sorted(map(sorted, joined.subsets()))]


def _check_places(maps: MapSet) -> None:
    any_crs = any(grid.ground_crs for grid in maps.grids)
    for path, grid in zip(maps.paths, maps.grids, strict=True):
        if not grid.is_georeferenced or (any_crs and not grid.ground_crs):
            lacking = "CRS" if grid.is_georeferenced else "georeferencing"
            raise InputError(
                f"{path}: has no {lacking}, so it has no place beside the other maps; "
                "give it by itself"
            )
