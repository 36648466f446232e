"""`predict --objects`: one polygon for each object, from what the network said of each pixel."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.datasets.places import Place
from rsseg_tf.errors import InputError
from rsseg_tf.inference.jobs.tile_groups import Piece, TileGroup, tile_groups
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
    """The objects of all scenes, in one file. One that crosses their borders is written once."""

    def __init__(
        self,
        stack: ExitStack,
        target: Path,
        metadata: ModelMetadata,
        places: Sequence[Place],
        options: PredictOptions,
    ) -> None:
        self._metadata, self._target, self._regularize = metadata, target, options["regularize"]
        self._least = MIN_CONFIDENCE if (least := options["min_confidence"]) is None else least
        self._stack, self._groups = stack, tile_groups(places)
        self._regularizers: dict[TileGroup, tuple[Regularizer, ExitStack]] = {}
        self._unsure = self._joined = 0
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
        group = self._groups.pop(scene)
        pixel = group.on_grid(shapely.box(0, 0, *grid.box.shape[::-1]), grid).area / grid.box.area
        self._file.use(group.grid, scene)
        if self._regularize and group not in self._regularizers:
            files = self._stack.enter_context(ExitStack())
            self._regularizers[group] = Regularizer(files, self._target, group.grid, grain), files
        for shapes, indices, means in find_objects(read, grid.box, smallest, grain, specks=True):
            pieces = [
                Piece(shape, index, mean / 255, smallest[index] * pixel, (scene,))
                for shape, index, mean in zip(
                    group.on_grid(shapes, grid), indices, means, strict=True
                )
            ]
            self._write(group, group.add(scene, pieces))
        self._write(group, group.finish(scene))
        if self._regularize and not group.to_come:
            self._regularizers.pop(group)[1].close()

    def _write(self, group: TileGroup, found: Sequence[Piece]) -> None:
        large = [own for own in found if own.shape.area >= own.smallest]
        sure = [own for own in large if np.round(own.confidence, 3) >= self._least]
        self._unsure += len(large) - len(sure)
        self._joined += sum(len(own.scenes) > 1 for own in sure)
        if not sure:
            return
        shapes = np.array([own.shape for own in sure], object)
        if self._regularize:
            shapes = self._regularizers[group][0].squared(shapes)
        kept, indices = ~shapely.is_empty(shapes), np.array([own.class_index for own in sure])
        confidence = np.round([own.confidence for own in sure], 3)
        names = np.array([" + ".join(own.scenes) for own in sure], object)
        self._file.write(shapes[kept], indices[kept], [confidence[kept], names[kept]])

    def publish(self) -> None:
        unsure = f", without {self._unsure:,} that are under --min-confidence {self._least:g}"
        note(f"{self._file.publish():,} object(s){unsure if self._unsure else ''}")
        if self._joined:
            note(f"{self._joined:,} of them are joined across the borders of images")
