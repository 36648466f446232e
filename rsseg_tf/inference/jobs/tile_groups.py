"""Images that adjoin or overlap, in which objects are found as in one image."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rsseg_tf.datasets.places import Place, footprint
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.box_shapes import outline_of, pixels_around
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.raster.reading.aligned import AlignedRaster
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding

SAME_GROUND = 0.9  # of the smaller image; such a pair is two dates or products, and no two tiles
REACH = 0.25  # pixels that an image is grown by to meet its neighbours, as world files round


def _outline_on(place: Place, grid: Grid) -> shapely.Geometry:
    def move(points: np.ndarray) -> np.ndarray:
        ground = reprojected(place.grid.to_ground(points), place.grid.ground_crs, grid.ground_crs)
        return grid.to_pixels(ground).round(4)  # so that tiles of one grid meet exactly

    return shapely.transform(place.outline, move)


class TileGroup:
    """Images that hang together, on one `grid` with the pixels of the `finest` of them.

    `files` gets the raster of each image's `evidence`. They wait on disk until all are there.
    """

    def __init__(self, places: Sequence[Place]) -> None:
        finest = min(places, key=lambda own: round(own.grid.pixel_size or 0, 3))
        self.finest, self.grid = finest.scene.id, finest.grid
        self.scenes, self.files = [own.scene.id for own in places], dict[str, Path]()
        self._outlines = np.array([shapely.box(0, 0, self.grid.width, self.grid.height)])
        if len(places) > 1:
            whole = pixels_around([_outline_on(own, self.grid) for own in places])
            self.grid = self.grid.part(whole)
            self._outlines = np.array([_outline_on(own, self.grid) for own in places])
        self._tree = shapely.STRtree(self._outlines)

    def showing(self, box: Box) -> np.ndarray:
        """Return the numbers of the images that may show a box."""
        return np.sort(self._tree.query(outline_of(box)))

    def read(self, box: Box, bands: int = 3) -> np.ndarray:
        """Return the evidence. Where images overlap, the first that has mapped a pixel counts."""
        result = np.zeros((bands, *box.shape), np.uint8)
        result[0] = IGNORE
        for tile in self.showing(box):
            frame = pixels_around([self._outlines[tile]])
            if not (part := box.clipped(frame)).area:
                continue
            rows, columns = part.within(frame)
            with ExitStack() as stack:
                raster = stack.enter_context(rasterio.open(file := self.files[self.scenes[tile]]))
                grid = self.grid.part(frame)
                aligned = AlignedRaster(stack, file, grid, Resampling.nearest, raster=raster)
                data, valid = aligned.read(Box(rows.start, columns.start, rows.stop, columns.stop))
            own = result[:, *part.within(box)]
            np.copyto(
                own, data[:bands], where=(own[0] == IGNORE) & (True if valid is None else valid)
            )
        return result

    def scenes_of(self, shapes: np.ndarray) -> np.ndarray:
        """Name the images that show each shape, as "a + b"."""
        names: list[list[str]] = [[] for _ in shapes]
        found, tiles = self._tree.query(shapes, "intersects")
        inside = ~shapely.touches(shapes[found], self._outlines[tiles])
        inside |= shapely.get_dimensions(shapes[found]) == 0  # a point may be on a border
        for shape, tile in sorted(zip(found[inside], tiles[inside], strict=True)):
            names[shape].append(self.scenes[tile])
        return np.array([" + ".join(own) for own in names], object)


def drop_edge_boundaries(file: Path, width: int) -> None:
    """Clear an image's evidence of the instance boundary that a network sees along its edges.

    That one is strongest at the edge and has faded after `width` pixels, unlike a true one.
    """
    with rasterio.open(file, "r+") as raster:
        rows, columns = raster.shape
        sides = (
            Box(0, 0, width + 1, columns), Box(0, columns - width - 1, rows, columns),
            Box(rows - width - 1, 0, rows, columns), Box(0, 0, rows, width + 1),
        )  # fmt: skip
        for turns, side in enumerate(sides if min(rows, columns) > width else ()):
            values = np.rot90(raster.read(3, window=side.window), turns).astype(int)  # edge first
            kept = np.maximum(np.minimum(values, values[-1]), values - values[0])
            raster.write(np.rot90(kept, -turns).astype(np.uint8), 3, window=side.window)


def _footprints(places: Sequence[Place], grown_by: float) -> np.ndarray:
    """An image that is not rectified has none, as it shares no grid with another."""
    outlines = shapely.buffer([own.outline for own in places], grown_by, join_style="mitre")
    pairs = zip((own.grid for own in places), outlines, strict=True)
    return np.array([footprint(grid, own) if grid.placed else None for grid, own in pairs], object)


def tile_groups(places: Sequence[Place]) -> dict[str, TileGroup]:
    """Return each scene's group. Images of the same ground stay apart, with their own objects."""
    near, own = _footprints(places, REACH), _footprints(places, 0)
    first, second = shapely.STRtree(near).query(near, "intersects")
    smaller = np.minimum(shapely.area(own[first]), shapely.area(own[second]))
    common = shapely.area(shapely.intersection(own[first], own[second]))
    repeated = set(first[(first != second) & (common >= SAME_GROUND * smaller)])
    adjoining = set(first[(first != second) & (common < SAME_GROUND * smaller)])
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(places),) * 2)
    members = defaultdict[int, list[int]](list)
    for index, number in enumerate(connected_components(graph, directed=False)[1]):
        members[number].append(index)
    groups: list[Iterable[int]] = []
    for indices in members.values():
        twice = [places[index].scene.id for index in indices if index in repeated]
        groups += [[index] for index in indices] if twice else [indices]
        if twice and adjoining.intersection(indices):
            remark = (
                f"{listing(twice, 3)} show the same ground and adjoin other images, so objects on "
                "the borders cannot be joined and would be counted twice; map one date at a time"
            )
            note(Finding("adjoining-tiles", remark, twice))
    made = [TileGroup([places[index] for index in indices]) for indices in groups]
    return {scene: group for group in made for scene in group.scenes}
