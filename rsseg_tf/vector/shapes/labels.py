"""Burning shapes into a scene's grid as class indices."""

import numpy as np
import shapely
from rasterio import features

from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.masks import class_index
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.coordinates import (
    repaired,
    widened,
)
from rsseg_tf.vector.shapes.counted import counted_features
from rsseg_tf.vector.shapes.label_features import label_features
from rsseg_tf.vector.shapes.shape_classes import class_indices

WIDTH_OPTION = "give them a width in metres with init --line-width, or `line_width:` on the label"
COUNT_OPTION = (
    "to count points, run init with --objects, or put `points: true` on their class; or else "
    f"{WIDTH_OPTION}"
)
UNNAMED_RADIUS = 8  # pixels that are ignored around a point without a class
STRAY = 0.02  # lines and points for each polygon of their class, which may be slips of the mouse


class LabelShapes:
    """The shapes of a label file that lie on an image: valid polygons, in its coordinates.

    Those of a `table`'s classes of points are kept apart, as `points` in its columns and rows.
    """

    def __init__(
        self,
        label: VectorLabel,
        grid: Grid,
        sides: tuple[float, float] | None = None,
        table: ClassTable | None = None,
    ) -> None:
        """`sides` are those of a pixel in metres, where the grid does not have them."""
        path, width = label.path, label.line_width
        sides = grid.pixel_sides or sides or _in_own_units(grid)
        if table and table.point_indices:
            found = counted_features(label, grid, table, (width or 0) / min(sides))
        else:
            found = label_features(label, grid, (width or 0) / min(sides))
        self.grid, self.fields, self.says_empty = grid, found.fields, found.says_empty
        self.misses = found.misses  # why, if the file has shapes and none is on the image
        self.points, self.in_pixels, shapes = found.points, found.in_pixels, found.shapes.copy()
        present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        is_wide = shapely.get_dimensions(shapes) == 2
        if width and present.any():
            shapes[present] = widened(shapes[present], width, grid, sides)
        on_image = shapely.box(*grid.bounds())
        thin = present & np.isin(shapely.get_dimensions(shapes), (0, 1))
        self.thin = int(shapely.intersects(shapes[thin], on_image).sum())
        shapes[present] = repaired(shapes[present])
        usable = present & (shapely.area(shapes) > 0)
        # The audit weighs `doubts` against the whole dataset, so to a reader they are notes.
        self.notes, self.doubts = list(found.notes), list(found.doubts)
        way = _way_out(label, table, shapely.get_dimensions(shapes[thin]))
        if self.thin:
            remark = "its lines and points have no width, and are skipped"
            self.notes.append(Finding("label-reading", remark, file=path))
            self.misses = f"has only lines or points on the image; {way}"
        if empty := int((~usable & ~thin).sum()):
            remark = f"{empty} feature(s) without an area are skipped"
            self.notes.append(Finding("label-reading", remark, file=path))
        usable &= shapely.intersects(shapes, on_image)
        if self.misses and not grid.is_georeferenced:
            # Degrees fall on a picture without coordinates too, but all inside one of its pixels.
            usable &= (
                bool(usable.any())
                and np.ptp(shapely.get_coordinates(shapes[usable]), axis=0).max() > 1
            )
        kept = np.flatnonzero(usable)
        if label.smallest_on_top:
            kept = kept[np.argsort(-shapely.area(shapes[kept]), kind="stable")]
        self.polygons, self.values = shapes[kept], [found.values[index] for index in kept]
        self.are_widened = ~is_wide[kept]  # lines and points
        if usable.any() or len(self.points.xy):
            self.misses = None
        skipped = {value for value, is_thin in zip(found.values, thin, strict=True) if is_thin}
        if self.thin > STRAY * len(self.values) or (self.thin and skipped - set(self.values)):
            remark = f"its lines and points cover no pixel, so they are not learnt; {way}"
            self.doubts.append(Finding("skipped-shapes", remark, file=path))


def _way_out(label: VectorLabel, table: ClassTable | None, dimensions: np.ndarray) -> str:
    """Say what to do about shapes that have no width."""
    if dimensions.any():
        return WIDTH_OPTION
    outlined = [table.names[index] for index in table.object_indices] if table else []
    if outlined := [name for name in outlined if label.burn in (None, name)]:
        return (
            "to count the points, write `points: true` in place of `objects: true` on their class "
            f"({listing(outlined)})"
        )
    return COUNT_OPTION


def _in_own_units(grid: Grid) -> tuple[float, float]:
    a, b, _, d, e, _ = grid.transform[:6]
    return float(np.hypot(b, e)), float(np.hypot(a, d))


class VectorLabels:
    """Shapes as class indices. A pixel takes the last polygon that holds its centre."""

    is_clean = True

    def __init__(
        self,
        label: VectorLabel,
        shapes: LabelShapes,
        table: ClassTable,
        grid: Grid,
        first_number: int | None = None,
    ) -> None:
        """With `first_number`, the polygons of classes with `objects` are numbered from it on."""
        self._grid, self._shapes = grid, shapes
        self._tree = shapely.STRtree(shapes.polygons)
        self._fill = (
            IGNORE if label.background is None else class_index(table, label.background, label)
        )
        self._indices, self._notes = list[int](), list[Finding]()
        if shapes.values or not table.point_indices:
            named = class_indices(label, table, shapes.values, shapes.fields, self._fill)
            self._indices, self._notes = named
        self._unnamed = shapes.points.where(shapes.points.indices == IGNORE)
        self._dtype = np.dtype(np.uint8 if first_number is None else np.uint32)
        if first_number is not None:
            counted = set(table.object_indices)
            self._indices = [
                index + NUMBER * (number % (1 << 23)) if index in counted else index
                for number, index in enumerate(self._indices, first_number)
            ]

    def read(self, box: Box, under: np.ndarray | None = None) -> np.ndarray:
        """Without a background, the labels `under` these show between the shapes."""
        transform = self._grid.transform_of(box)
        labels = np.full(box.shape, self._fill, self._dtype)
        if under is not None and self._fill == IGNORE:
            labels[:] = under
        near = np.sort(self._tree.query(shapely.box(*Grid(*box.shape, transform).bounds())))
        if near.size:
            pairs = [(self._shapes.polygons[i], self._indices[i]) for i in near]
            features.rasterize(pairs, out=labels, transform=transform)
        if len(self._unnamed.xy):
            labels[self._unnamed.discs(box, UNNAMED_RADIUS, 0) == IGNORE] = IGNORE
        return labels

    def verdict(self) -> list[Finding]:
        return self._shapes.notes + self._notes
