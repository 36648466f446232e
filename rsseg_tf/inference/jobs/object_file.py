"""`predict --objects`: one polygon for each object, from what the network said of each pixel."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.datasets.places import Place
from rsseg_tf.errors import InputError
from rsseg_tf.inference.jobs.tile_groups import TileGroup, drop_edge_boundaries, tile_groups
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid
from rsseg_tf.raster.maps.writer import RasterWriter
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import scratch_beside, write_failure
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
        self._groups, self._grains = tile_groups(places), dict[str, float]()
        self._folder = stack.enter_context(scratch_beside(target))
        self._unsure = 0
        fields = {"confidence": float, "scene": object}
        self._file = PolygonFile(
            stack, target, metadata.table, metadata.table.object_indices, fields
        )

    def evidence_writer(self, stack: ExitStack, grid: Grid) -> RasterWriter:
        return RasterWriter(stack, self._target, grid, 3, "uint8", IGNORE)

    def add(self, scene: str, evidence: RasterWriter, grid: Grid, seen: Grid) -> None:
        """`evidence` is on `grid`, and `seen` is the grid that the network saw."""
        group, file = self._groups[scene], self._folder / str(len(self._grains))
        self._grains[scene] = (grid.box.area / seen.box.area) ** 0.5
        evidence.keep_as(file)
        if len(group.scenes) > 1 and (rim := self._metadata.rim):
            try:
                drop_edge_boundaries(file, math.ceil((rim + 2) * max(self._grains[scene], 1)))
            except GDAL_ERRORS as error:
                raise write_failure(self._target, error) from error
        group.files[scene] = file
        if len(group.files) == len(group.scenes):
            self._find(group, self._grains[group.finest])
            for own in group.files.values():
                own.unlink()

    def _find(self, group: TileGroup, grain: float) -> None:
        table, grid = self._metadata.table, group.grid
        smallest = {
            index: self._metadata.smallest.get(table.names[index], 0) * grain**2
            for index in table.object_indices
        }
        self._file.use(grid, group.scenes[0])
        with ExitStack() as stack:
            squared = Regularizer(stack, self._target, grid, grain) if self._regularize else None
            for shapes, indices, means in find_objects(group.read, grid.box, smallest, grain):
                confidence, names = np.round(means / 255, 3), group.scenes_of(shapes)
                kept = confidence >= self._least
                self._unsure += int((~kept).sum())
                if squared and kept.any():
                    shapes[kept] = squared.squared(shapes[kept])
                kept &= ~shapely.is_empty(shapes)
                self._file.write(shapes[kept], indices[kept], [confidence[kept], names[kept]])

    def publish(self) -> None:
        unsure = f", without {self._unsure:,} that are under --min-confidence {self._least:g}"
        note(f"{self._file.publish():,} object(s){unsure if self._unsure else ''}")
