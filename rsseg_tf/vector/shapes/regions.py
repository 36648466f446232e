"""The part of an image that belongs to a scene."""

from collections.abc import Sequence

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Area, Bounds
from rsseg_tf.vector.shapes.coordinates import (
    into_pixels,
    onto_image,
    repaired,
    search_box,
    upright,
)
from rsseg_tf.vector.shapes.layers import open_layer

NEAR = 32  # pixels; parts that are closer than twice this are worked on together


class Region:
    """The pixels whose centres lie inside all `areas`, and inside one of the `blocks`."""

    def __init__(
        self, grid: Grid, areas: Sequence[Area] = (), blocks: Sequence[Bounds | str] = ()
    ) -> None:
        self.is_whole = not (areas or blocks)
        self.outline = shapely.box(0, 0, grid.width, grid.height)  # in columns and rows
        limits = [_shapes_of(area, grid) for area in areas]
        limits += [_placed([block_shape(block) for block in blocks], grid)] if blocks else []
        for shapes in limits:
            self.outline &= shapely.union_all(repaired(into_pixels(shapes, grid)))
        polygons = shapely.get_parts(self.outline)
        self.outline = shapely.multipolygons(polygons[shapely.area(polygons) > 1e-3])
        if self.outline is None:
            self.outline = shapely.MultiPolygon()
        shapely.prepare(self.outline)
        self.parts = [grid.box] if self.is_whole else _boxes_around(self.outline, grid.box)

    def mask(self, box: Box) -> np.ndarray:
        """Return which pixels of `box` are inside."""
        frame = outline_of(box)
        if self.is_whole or self.outline.covers(frame):
            return np.ones(box.shape, bool)
        if not self.outline.intersects(frame):
            return np.zeros(box.shape, bool)
        corner = Affine.translation(box.left, box.top)
        return features.rasterize([self.outline], box.shape, transform=corner, dtype="uint8") > 0


def block_shape(block: Bounds | str) -> shapely.Geometry:
    return shapely.from_wkt(block) if isinstance(block, str) else shapely.box(*block)


def _placed(shapes: list[shapely.Geometry], grid: Grid) -> np.ndarray:
    """Return shapes that are in the image's own CRS in its coordinates."""
    array = np.array(shapes, object)
    return shapely.transform(array, grid.to_pixels) if grid.by_control else upright(array, grid)


def _shapes_of(area: Area, grid: Grid) -> np.ndarray:
    if area.path is None:
        assert area.box is not None
        return _placed([shapely.box(*area.box)], grid)
    layer = open_layer(area.path, area.layer).on(grid)
    shapes = layer.read(bbox=search_box(grid, layer.crs)).shapes
    polygons = shapes[shapely.get_dimensions(shapes) == 2]
    if layer.is_empty or (len(shapes) and not len(polygons)):
        raise InputError(f"{area.path}: has no polygon; draw the area as one")
    return upright(onto_image(polygons, layer.crs, grid, area.path), grid)


def _boxes_around(outline: shapely.Geometry, whole: Box) -> list[Box]:
    """Return boxes that do not meet and together hold the outline, from the top."""
    boxes, count = shapely.get_parts(outline), -1
    boxes = shapely.buffer(shapely.envelope(boxes), NEAR, join_style="mitre")
    while len(boxes) != count:
        count, boxes = len(boxes), shapely.envelope(shapely.get_parts(shapely.union_all(boxes)))
    # A pixel is inside if its centre is.
    edges = np.round(shapely.bounds(boxes) + np.array([1, 1, -1, -1]) * NEAR, 6)
    edges = np.column_stack([np.ceil(edges[:, :2] - 0.5), np.floor(edges[:, 2:] + 0.5)])
    found = [Box(t, left, b, r).clipped(whole) for left, t, r, b in edges.astype(int).tolist()]
    return sorted(box for box in found if box.area)
