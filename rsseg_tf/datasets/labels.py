"""A scene's labels, from rasters or shapes, as class indices on any grid."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.masks import MaskLabels
from rsseg_tf.raster.labels.reader import RasterLabels
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Label, VectorLabel, label_files, layers_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.label_features import is_blank
from rsseg_tf.vector.shapes.labels import LabelShapes, VectorLabels
from rsseg_tf.vector.shapes.points import Points


class Labels(Protocol):
    @property
    def is_clean(self) -> bool:
        """Whether every pixel read so far matched the class table exactly."""

    def read(self, box: Box) -> np.ndarray:
        """Return (H, W) class indices, 255 where ignored."""

    def verdict(self) -> list[Finding]:
        """After the last read: refuse unknown classes, or return notes."""


class DerivedLabels:
    """Labels that `read` makes from others, which they answer for."""

    def __init__(
        self, sources: Sequence[Labels], read: Callable[[Box], np.ndarray], *notes: Finding
    ) -> None:
        self._sources, self._read, self._notes = sources, read, notes

    @property
    def is_clean(self) -> bool:
        return all(source.is_clean for source in self._sources)

    def read(self, box: Box) -> np.ndarray:
        return self._read(box)

    def verdict(self) -> list[Finding]:
        return [*self._notes, *(line for source in self._sources for line in source.verdict())]


def open_labels(
    stack: ExitStack,
    label: Label,
    table: ClassTable,
    grid: Grid,
    sides: tuple[float, float] | None = None,
    numbered: bool = False,
) -> Labels:
    """Open the labels of an image. `sides` is that of `LabelShapes`.

    `numbered` labels tell the polygons of a class with `objects` apart, by multiples of NUMBER.
    """
    layers: list[Labels] = []
    missing, notes, drawn = [], [], 0
    for layer in _grounded(label, table):
        if isinstance(layer, InputPath):
            layers.append(RasterLabels(stack, layer, table, grid))
            continue
        if layer.mask:
            mask = MaskLabels(stack, layer, table, grid, drawn if numbered else None)
            layers.append(mask)
            drawn += mask.numbers
            continue
        shapes = LabelShapes(layer, grid, sides, table)
        layers.append(VectorLabels(layer, shapes, table, grid, drawn + 1 if numbered else None))
        drawn += len(shapes.polygons)
        if shapes.misses:
            missing.append((layer, shapes))
    areas = [table.names[index] for index in table.area_indices]
    for layer, shapes in missing if table.point_indices else ():
        # Other layers would hide that these points are lost.
        if layer.burn not in areas and not _is_of_use(layer, table):
            raise InputError(f"{layer.path}: {shapes.misses}")
    if len(missing) == len(layers):
        layer, shapes = missing[0]
        if shapes.thin or not any(_is_of_use(own, table) for own, _ in missing):
            raise InputError(f"{layer.path}: {shapes.misses}")
        remark = "has no shape on some images, which are all background"
        notes.append(Finding("no-shapes", remark, file=layer.path))

    def read(box: Box) -> np.ndarray:
        result = layers[0].read(box)
        for layer in layers[1:]:
            if isinstance(layer, VectorLabels):  # whose shapes may also mark ground to ignore
                result = layer.read(box, result)
            else:
                result = np.where((above := layer.read(box)) == IGNORE, result, above)
        if table.point_indices and not all(isinstance(own, VectorLabels) for own in layers):
            _refuse_counted_pixels(result, label, table)
        return result

    return DerivedLabels(layers, read, *notes)


def _grounded(label: Label, table: ClassTable) -> list[InputPath | VectorLabel]:
    """Where all other classes are points, the one class of area need not be named."""
    first, *rest = layers_of(label)
    if isinstance(first, VectorLabel) and not first.background and len(table.area_indices) == 1:
        first = replace(first, background=table.names[table.area_indices[0]])
    return [first, *rest]


def _refuse_counted_pixels(labels: np.ndarray, label: Label, table: ClassTable) -> None:
    classes = labels.astype(np.uint8, copy=False)  # without the numbers of objects
    if names := [table.names[i] for i in table.point_indices if (classes == i).any()]:
        raise InputError(
            f"{listing(label_files(label))}: has pixels of {listing(names)}, but a class with "
            "`points: true` has no area; write `objects: true` instead, or give it points"
        )


def read_points(
    label: Label, table: ClassTable, grid: Grid, sides: tuple[float, float] | None = None
) -> Points:
    """Return the points of an image's label, in its columns and rows, and none of them twice."""
    drawn = [own for own in layers_of(label) if isinstance(own, VectorLabel) and not own.mask]
    parts = [LabelShapes(own, grid, sides, table).points for own in drawn if table.point_indices]
    points = Points.joined(parts)
    points = points.where(points.indices != IGNORE)
    return points.distinct() if len(parts) > 1 else points


def _is_of_use(label: VectorLabel, table: ClassTable) -> bool:
    return _reaches_any(label, label.used_by, table, label.path.stat().st_mtime_ns)


@lru_cache(16)
def _reaches_any(
    label: VectorLabel, images: tuple[InputPath, ...], table: ClassTable, _changed: int
) -> bool:
    for image in images:
        # An image that does not open is reported by its own scene.
        with suppress(InputError), ExitStack() as stack:
            if not LabelShapes(label, ImageReader(stack, [image]).grid, None, table).misses:
                return True
    return False


def picture_shape(label: Label) -> tuple[int, int] | None:
    """Return the shape of the picture that labels were drawn on; (0, 0) if they do not say.

    Labels that have coordinates of their own were drawn on no picture, and give None.
    """
    layer = layers_of(label)[0]
    if isinstance(layer, InputPath) or layer.mask:
        with open_raster(label_files(layer)[0]) as raster:
            grid = Grid.of(raster)
        return None if grid.placed else grid.box.shape
    if layer.in_pixels:
        return 0, 0
    exported = None if is_blank(layer.path) else read_annotation_file(layer.path)
    if exported and not exported.lists(layer.image or ""):
        return None
    return (exported.drawing_of(layer.image or "").shape or (0, 0)) if exported else None
