"""`predict --objects`: one polygon for each object, from what the network said of each pixel."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import RasterWriter
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.polygons.polygon_file import PolygonFile
from rsseg_tf.vector.polygons.regularizer import Regularizer
from rsseg_tf.vector.polygons.touching_objects import find_objects
from rsseg_tf.vector.writing.layer_file import check_layer_file

MIN_CONFIDENCE = 0.7


def check_objects(
    target: Path,
    metadata: ModelMetadata,
    model: InputPath,
    inputs: Sequence[InputPath],
    overwrite: bool,
) -> None:
    check_layer_file(target, inputs, overwrite)
    if not metadata.table.object_indices:
        raise InputError(
            f"{model}: has learnt no objects. Give a class `objects: true` in the dataset file and "
            "train again, or use `vectorize`, which does not tell touching objects apart"
        )
    if not metadata.rim:
        note(f"{model}: has learnt no instance boundaries, so touching objects stay together")


class ObjectFile:
    """The objects of all scenes, in one file."""

    def __init__(
        self, stack: ExitStack, target: Path, metadata: ModelMetadata, options: PredictOptions
    ) -> None:
        self._metadata, self._target, self._regularize = metadata, target, options["regularize"]
        self._least = MIN_CONFIDENCE if (least := options["min_confidence"]) is None else least
        self._unsure = 0
        fields = {"confidence": float, "scene": object}
        self._file = PolygonFile(
            stack, target, metadata.table, metadata.table.object_indices, fields
        )

    def evidence_writer(self, stack: ExitStack, grid: Grid) -> RasterWriter:
        return RasterWriter(stack, self._target, grid, 3, "uint8", IGNORE)

    def add(self, scene: str, read: Callable[[Box], np.ndarray], grid: Grid, seen: Grid) -> None:
        """`read` gives the `evidence` on `grid`, and `seen` is the grid that the network saw."""
        table, grain = self._metadata.table, (grid.box.area / seen.box.area) ** 0.5
        smallest = {
            index: self._metadata.smallest.get(table.names[index], 0) * grain**2
            for index in table.object_indices
        }
        self._file.use(grid, scene)
        with ExitStack() as stack:
            squared = Regularizer(stack, self._target, grid, grain) if self._regularize else None
            for shapes, indices, means in find_objects(read, grid.box, smallest, grain):
                confidence = np.round(means / 255, 3)
                kept = confidence >= self._least
                self._unsure += int((~kept).sum())
                if squared and kept.any():
                    shapes[kept] = squared.squared(shapes[kept])
                kept &= ~shapely.is_empty(shapes)
                names = np.full(kept.sum(), scene, object)
                self._file.write(shapes[kept], indices[kept], [confidence[kept], names])

    def publish(self) -> None:
        unsure = f", without {self._unsure:,} that are under --min-confidence {self._least:g}"
        note(f"{self._file.publish():,} object(s){unsure if self._unsure else ''}")
