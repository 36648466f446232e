"""Counting the classes of a scene place by place, to split it and to check its labels."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from rsseg_tf.datasets.labels import picture_shape
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.statistics import cell_counts
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.previews import decimated
from rsseg_tf.raster.scene import Scene, VectorLabel, layers_of
from rsseg_tf.support.console import advancing
from rsseg_tf.support.findings.finding import Finding

CELLS = 400  # along the longer side, at the most
CLEARLY = 1.25  # times the variance explained


@dataclass(frozen=True)
class ClassCounts:
    """For each square of `cell` px that has labels, its centre and the count of each class.

    That is of its pixels, or of its points.
    """

    place: Place
    cell: int
    centres: np.ndarray  # (N, 2) of column and row
    counts: np.ndarray
    notes: list[Finding]


def count_classes(
    scene: Scene, view: View, table: ClassTable, advance: Callable[..., None]
) -> ClassCounts:
    """The result's scene also says how its labels were drawn. `advance` is given 1 in all."""
    centres, counts = [], []
    with ExitStack() as stack:
        reader, remarks = _oriented(stack, SceneReader(stack, scene, view), table)
        if name := reader.flat_class(table):
            reader = SceneReader(stack, replace(reader.scene, keep_border=True), view)
            remark = f"its flat black or white pixels are labelled as {name}, so they are ground"
            remarks.append(Finding("label-reading", remark, file=scene.image[0]))
        labels, frame = reader.labels(table), Box.around(reader.require_region())
        cell = max(16, -(-max(frame.shape) // CELLS))
        points = reader.usable_points(table)
        boxes = list(frame.blocks(cell * max(1, 512 // cell), cell * max(1, 8192 // cell)))
        for box in advancing(boxes, advance):
            if (known := reader.has_data(box)).any():
                own = cell_counts(np.where(known, labels.read(box), IGNORE), len(table), cell)
                rows, columns = (near := points.inside(box)).pixels(box)
                np.add.at(own, (rows // cell, columns // cell, near.indices), 1)
                rows, columns = np.nonzero(own.any(-1))
                centres.append(
                    (np.column_stack([columns, rows]) + 0.5) * cell + (box.left, box.top)
                )
                counts.append(own[rows, columns])
        has_shapes = isinstance(layers_of(scene.label)[0], VectorLabel)
        # Unknown colours are for `inspect` to list, once the user has named the classes.
        notes = remarks + reader.notes + (labels.verdict() if has_shapes else [])
        place = Place.seen_by(reader)
    centres.append(np.empty((0, 2)))
    counts.append(np.empty((0, len(table)), int))
    return ClassCounts(place, cell, np.concatenate(centres), np.concatenate(counts), notes)


def _oriented(
    stack: ExitStack, reader: SceneReader, table: ClassTable
) -> tuple[SceneReader, list[Finding]]:
    """Decide whether the labels of a photograph were drawn on it as stored or as displayed."""
    scene = reader.scene
    assert scene.label is not None
    if reader.orientation is None or (drawn := picture_shape(scene.label)) is None:
        return reader, []
    sizes = {"stored": reader.orientation.shape, "displayed": reader.orientation.displayed}
    ways = [way for way, shape in sizes.items() if drawn in (shape, (0, 0))] or ["stored"]
    readers = {
        way: SceneReader(stack, replace(scene, drawn_on=way), reader.view)  # type: ignore[arg-type]
        for way in ways
    }
    if table.point_indices:  # the wrong way may put some of them off the picture
        kept = {way: len(own.points(table).xy) for way, own in readers.items()}
        ways = [way for way in ways if kept[way] == max(kept.values())]
        readers = {way: readers[way] for way in ways}
    way, reason = ways[0], "by their size"
    if len(ways) > 1:
        box = reader.native.box
        image = np.nan_to_num(decimated(lambda part: reader.read(part)[0].astype(float), box, 256))
        fits = {name: _explained(image, _drawn(own, table)) for name, own in readers.items()}
        # Most tools show a photograph turned, so that is the answer unless the colours object.
        way = "stored" if fits["stored"] > CLEARLY * fits["displayed"] else "displayed"
        clear = max(fits.values()) > CLEARLY * min(fits.values())
        reason = (
            "by how they fit its colours" if clear else "as is usual; check that with `inspect`"
        )
    remark = f"its EXIF tag turns it in viewers; the labels are taken as drawn on it as {way}"
    return readers[way], [Finding("label-reading", f"{remark}, {reason}", file=scene.image[0])]


def _drawn(reader: SceneReader, table: ClassTable) -> np.ndarray:
    box = reader.native.box
    labels, points = decimated(reader.labels(table).read, box, 256), reader.points(table)
    shrunk = points._replace(xy=points.xy / -(-max(box.shape) // 256))
    drawn = shrunk.discs(Box(0, 0, *labels.shape), 1, IGNORE)
    return np.where(drawn == IGNORE, labels, drawn)


def _explained(image: np.ndarray, labels: np.ndarray) -> float:
    """Return how much of the variance of (bands, H, W) lies between the classes."""
    centred = image - image.mean((1, 2), keepdims=True)
    sizes = np.maximum(np.bincount(labels.ravel()), 1)
    return float(sum((np.bincount(labels.ravel(), b.ravel()) ** 2 / sizes).sum() for b in centred))
