"""The area of each class in zones. A place belongs to the first map that has a class there."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.box_shapes import outline_of, pixels_around
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.summary.coverage import coverage
from rsseg_tf.summary.maps import BLOCK, Map, Read
from rsseg_tf.summary.space import SLIVER
from rsseg_tf.support.console import advancing
from rsseg_tf.vector.lon_lat import valid_polygons

TAKEN = IGNORE + 1  # a pixel that counts in another map


def _mapped_ground(own: Map, box: Box, other: Map, read: Read) -> shapely.Geometry:
    """Return where `other` has a class around a box, in the pixels of `own`."""
    around = other.moved(outline_of(box), own)
    if around.is_empty:
        return around
    found = []
    for part in pixels_around(around).grown(1).clipped(other.grid.box).blocks(*BLOCK):
        if (mapped := read(part) != IGNORE).all():
            found.append(outline_of(part))
        else:
            corner = Affine.translation(part.left, part.top)
            regions = features.shapes(mapped.view(np.uint8), mapped, transform=corner)
            found += [shapely.geometry.shape(region) for region, _ in regions]
    # Joined first, as reprojecting would open cracks between them.
    whole = shapely.union_all(valid_polygons(np.array(found, object)))
    return own.moved(whole, other)


class Block:
    """Some pixels of a map, without the ground that counts in another.

    Nodata is unmapped ground if no map has a class there, and it counts in the first that has it.
    A map on the same grid takes whole pixels, and any other takes polygons.
    """

    def __init__(self, own: Map, box: Box, opened: Callable[[Map], Read]) -> None:
        self._box, self._outline, self._areas = box, outline_of(box), own.pixel_areas(box)
        self._labels = opened(own)(box).astype(np.intp)
        from_classes, from_nodata = [], []
        for other in own.neighbours:
            is_earlier, nodata = other.rank < own.rank, self._labels == IGNORE
            if not (is_earlier or nodata.any()):
                continue
            if frame := own.aligned_frame(other):
                if (part := box.clipped(frame)).area:
                    rows, columns = part.within(frame)
                    theirs = opened(other)(Box(rows.start, columns.start, rows.stop, columns.stop))
                    either = np.logical_or if is_earlier else np.logical_and
                    is_taken = either(theirs != IGNORE, nodata[part.within(box)])
                    self._labels[part.within(box)][is_taken] = TAKEN
            elif is_earlier:
                from_classes.append(_mapped_ground(own, box, other, opened(other)))
                from_nodata.append(own.moved(other.frame, other))
            else:
                from_nodata.append(_mapped_ground(own, box, other, opened(other)))
        self._taken = [shapely.union_all(taken) for taken in (from_classes, from_nodata)]
        self._is_shared = any(taken.intersects(self._outline) for taken in self._taken)

    def areas_in(self, zone: shapely.Geometry | None) -> np.ndarray:
        """Return the area of each index in a zone, or with None in all the block."""
        if zone is None or zone.covers(self._outline):
            zone = self._outline
        elif not self._outline.covers(zone.envelope):
            zone = _polygons(zone & self._outline)
        if not self._is_shared:
            return self._sums(zone)
        sums, of_nodata = (self._sums(_polygons(zone - taken)) for taken in self._taken)
        sums[IGNORE] = of_nodata[IGNORE]
        return sums

    def _sums(self, shape: shapely.Geometry) -> np.ndarray:
        if shape.is_empty:
            return np.zeros(TAKEN + 1)
        box = pixels_around(shape)
        weights = None if shape is self._outline else coverage(shape, box)
        areas, window = self._areas, box.within(self._box)
        if isinstance(areas, np.ndarray):
            weights, areas = areas[window] * (1 if weights is None else weights), 1.0
        labels = self._labels[window].ravel()
        return np.bincount(labels, None if weights is None else weights.ravel(), TAKEN + 1) * areas


def _polygons(overlay: shapely.Geometry) -> shapely.Geometry:
    return overlay if "Polygon" in overlay.geom_type else valid_polygons(np.array([overlay]))[0]


def _on_the_map(zones: np.ndarray, frame: shapely.Geometry) -> np.ndarray:
    """Return the zones within the frame. One that only adjoins it becomes empty."""
    zones, beyond = zones.copy(), ~shapely.covers(frame, shapely.envelope(zones))
    least = SLIVER * np.minimum(shapely.area(zones), frame.area)
    zones[beyond] = valid_polygons(shapely.intersection(zones[beyond], frame))
    zones[shapely.area(zones) <= least] = shapely.Polygon()
    return zones


def map_areas(
    own: Map, zones: np.ndarray | None, classes: int, advance: Callable[..., None]
) -> np.ndarray:
    """Return the area of each class and, last, of nodata, for each zone or else for the whole.

    `zones` are in the map's pixels. `advance` is called with 1 in all.
    """
    areas = np.zeros((1 if zones is None else len(zones), classes + 1))
    columns = [*range(classes), IGNORE]
    if zones is not None:
        shapely.prepare(zones := _on_the_map(zones, own.frame))
        tree = shapely.STRtree(zones)
    with ExitStack() as stack:
        stack.enter_context(single_pass(2 * BLOCK[0] * own.grid.width))
        opened = cache(lambda which: which.open(stack))
        for box in advancing(list(own.grid.box.blocks(*BLOCK)), advance):
            if zones is None:
                areas[0] += Block(own, box, opened).areas_in(None)[columns]
                continue
            near = tree.query(outline := outline_of(box))
            near = near[shapely.intersects(zones[near], outline)]
            if len(near) and (part := box.clipped(pixels_around(zones[near]))).area:
                block = Block(own, part, opened)
                for index in near:
                    areas[index] += block.areas_in(zones[index])[columns]
    return areas
