"""Tracing a map's regions block by block, and joining those that cross block edges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from scipy.cluster.hierarchy import DisjointSet
from skimage.measure import label as connected

from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.geometry import Box

Traced = tuple[np.ndarray, np.ndarray]  # polygons in pixel coordinates, and their classes


@dataclass
class _Region:
    """A region that reaches a block's edge, and may go on in a block not yet read."""

    index: int
    shells: list[np.ndarray]
    holes: list[np.ndarray] = field(default_factory=list)

    def polygon(self) -> shapely.Polygon:
        # Only the outlines are joined: a hole inside one block is a hole of the whole.
        outline = shapely.union_all([shapely.polygons(shell) for shell in self.shells])
        rings = [*shapely.get_rings(outline), *map(shapely.linearrings, self.holes)]
        return shapely.polygons(rings[0], rings[1:] or None)


def trace(read: Callable[[Box], np.ndarray], whole: Box, side: int = 1024) -> Iterator[Traced]:
    """Yield each 4-connected region of one class as one polygon, as soon as it is complete."""
    waiting: dict[int, _Region] = {}
    # Along the last row that was read: each pixel's region, 0 for none, and its class.
    above = np.stack([np.zeros(whole.right, np.int64), np.full(whole.right, IGNORE)])
    issued = 0
    for band in whole.blocks(side, whole.right):
        joined, before = DisjointSet(waiting), None
        for box in band.blocks(side):
            labels = read(box)
            parts, count = connected(labels, background=IGNORE, return_num=True, connectivity=1)
            classes = np.zeros(count + 1, np.uint8)
            classes[parts] = labels
            edges = [parts[0], parts[-1], parts[:, 0], parts[:, -1]]
            on_edge, done = set(np.concatenate(edges).tolist()), []
            for part, rings in _rings(parts, box):
                if part in on_edge:
                    waiting[issued + part] = _Region(int(classes[part]), rings[:1], rings[1:])
                    joined.add(issued + part)
                else:
                    done.append((part, rings))
            if done:
                yield _polygons([rings for _, rings in done]), classes[[part for part, _ in done]]
            top, bottom, left, right = (
                np.stack([np.where(e > 0, e.astype(np.int64) + issued, 0), classes[e]])
                for e in edges
            )
            for one, other in ((above[:, box.left : box.right], top), (before, left)):
                if one is not None:
                    same = (one[1] == other[1]) & (one[0] > 0) & (other[0] > 0)
                    for a, b in set(
                        zip(one[0, same].tolist(), other[0, same].tolist(), strict=True)
                    ):
                        joined.merge(a, b)
            above[:, box.left : box.right], before = bottom, right
            issued += count
        for key in list(waiting):
            if joined[key] != key:
                region = waiting.pop(key)
                waiting[joined[key]].shells += region.shells
                waiting[joined[key]].holes += region.holes
        keys, positions = np.unique(above[0], return_inverse=True)
        above[0] = np.array([joined[key] if key else 0 for key in keys.tolist()])[positions]
        still_open = set(above[0].tolist()) if band.bottom < whole.bottom else set()
        closed = [waiting.pop(key) for key in list(waiting) if key not in still_open]
        if closed:
            polygons = np.array([region.polygon() for region in closed], object)
            yield polygons, np.array([region.index for region in closed], np.uint8)


def _rings(parts: np.ndarray, box: Box) -> Iterator[tuple[int, list[np.ndarray]]]:
    corner = Affine.translation(box.left, box.top)
    for shape, part in features.shapes(parts.astype(np.int32), parts > 0, transform=corner):
        yield int(part), [np.array(ring, np.int32) for ring in shape["coordinates"]]


def _polygons(shapes: list[list[np.ndarray]]) -> np.ndarray:
    rings = [ring for shape in shapes for ring in shape]
    offsets = [np.cumsum([0, *map(len, items)]) for items in (rings, shapes)]
    return shapely.from_ragged_array(
        shapely.GeometryType.POLYGON, np.concatenate(rings).astype(float), offsets
    )
