"""Burning shapes into a scene's grid as class indices."""

from collections import Counter

import numpy as np
import shapely
from rasterio import features

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import one_spelling, respellings
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.raster.labels.masks import class_index
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.coordinates import (
    from_pixels,
    onto_image,
    repaired,
    search_box,
    upright,
    widened,
)
from rsseg_tf.vector.shapes.layers import open_layer, plain_text, recoded

WIDTH_OPTION = "give them a width in metres with init --line-width, or `line_width:` on the label"
IGNORED, BACKGROUND = "__ignore__", "_background_"  # LabelMe's names
STRAY = 0.02  # lines and points for each polygon of their class, which may be slips of the mouse


class LabelShapes:
    """The shapes of a label file that lie on an image: valid polygons, in its coordinates."""

    def __init__(
        self, label: VectorLabel, grid: Grid, sides: tuple[float, float] | None = None
    ) -> None:
        """`sides` are those of a pixel in metres, where the grid does not have them."""
        path, width = label.path, label.line_width
        sides = grid.pixel_sides or sides or _in_own_units(grid)
        self.fields: list[str] | None = None  # the labelling tools name each shape's class
        self.misses: str | None = None  # why, if the file has shapes and none is on the image
        self.grid = grid
        if exported := read_annotation_file(path):
            drawing = exported.drawing_of(label.image or "")
            if drawing.shape not in (None, grid.box.shape):
                raise InputError(
                    f"{path}: was drawn on a picture of {Grid(*drawing.shape).size_text}, but "
                    f"{drawing.name.name} is {grid.size_text}; use the image that was labelled"
                )
            found = exported.features(drawing, grid.box.shape, label.field)
            shapes = from_pixels(found.shapes, grid)
            # Whether the file states that no object is there, beside those that it has.
            self.says_empty = exported.kind == "YOLO"
        else:
            layer = open_layer(path, label.layer, label.encoding).on(grid)
            crs = layer.crs
            around = search_box(grid, crs, (width or 0) / min(sides))
            found, self.fields = layer.read(label.field, around), layer.fields
            shapes = upright(onto_image(found.shapes, crs, grid, path), grid)
            # A file without features says that there are no objects, as on many SpaceNet tiles.
            self.says_empty = layer.is_empty and len(label.used_by) < 2
            if not layer.is_empty:
                place = f"in {grid.ground_crs}" if grid.ground_crs else "which has no CRS"
                self.misses = (
                    f"no shape (in {crs or 'no CRS'}) overlaps the image ({place}); "
                    "check the file and its CRS"
                )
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
        self.notes, self.doubts = list(found.notes), list[Finding]()
        if self.thin:
            remark = "its lines and points have no width, and are skipped"
            self.notes.append(Finding("label-reading", remark, file=path))
            self.misses = f"has only lines or points on the image; {WIDTH_OPTION}"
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
        if usable.any():
            self.misses = None
        skipped = {value for value, is_thin in zip(found.values, thin, strict=True) if is_thin}
        if self.thin > STRAY * len(self.values) or (self.thin and skipped - set(self.values)):
            remark = f"its lines and points cover no pixel, so they are not learnt; {WIDTH_OPTION}"
            self.doubts.append(Finding("skipped-shapes", remark, file=path))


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
        self._indices, self._notes = _class_indices(label, table, shapes, self._fill)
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
        return labels

    def verdict(self) -> list[Finding]:
        return self._shapes.notes + self._notes


def _class_indices(
    label: VectorLabel, table: ClassTable, shapes: LabelShapes, fill: int
) -> tuple[list[int], list[Finding]]:
    """Return each shape's class, and notes on those whose class was not plainly given."""
    values, fields = shapes.values, shapes.fields
    if label.field is None and (fields is not None or label.burn):
        others = [name for name in table.names if name != label.background]
        if label.burn is None and len(others) != 1:
            raise InputError(
                f"{label.path}: say which class the polygons are, as `label: {{path: ..., field: "
                f"FIELD}}` (fields: {listing(fields or ())}) or `burn: CLASS`, with "
                "`background: CLASS`"
            )
        return [class_index(table, label.burn or others[0], label)] * len(values), []
    known: dict[str | None, int] = {IGNORED: IGNORE, BACKGROUND: fill}
    known |= {str(key): index for key, index in spellings(table).items()}
    known |= {recoded(name): index for index, name in enumerate(table.names)}
    known |= {plain_text(name): index for index, name in enumerate(table.names)}
    spelt = one_spelling(filter(None, set(values) - set(known)), table.names)
    alike = {value: name for value, name in spelt.items() if name in table.names}
    known |= {value: table.names.index(name) for value, name in alike.items()}
    notes = respellings(alike, label.path)
    if not all(values):
        known |= {None: IGNORE, "": IGNORE}
        remark = "shapes without a class are left out of training and scores"
        notes.append(Finding("empty-class", remark, file=label.path))
    if strange := Counter(value for value in values if value not in known):
        entries = [
            f"{value or '(empty)'} ({count} features)" for value, count in strange.most_common()
        ]
        holder = f"field '{label.field}' holds" if label.field else "has"
        raise InputError(
            f"{label.path}: {holder} values that are neither the name nor the "
            f"value of a class: {listing(entries, 12)}. Add them to `classes`"
        )
    return [known[value] for value in values], notes
