"""`predict --objects`: a polygon or a point for each object, from the evidence of each pixel."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.inference.jobs.proposed_objects import ProposedObjects
from rsseg_tf.inference.jobs.shared_windows import parts_of_mosaics
from rsseg_tf.inference.jobs.tile_groups import TileGroup, drop_edge_boundaries, tile_groups
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid
from rsseg_tf.raster.maps.writer import RasterWriter
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import scratch_beside, write_failure
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.points.peaks import find_points
from rsseg_tf.vector.polygons.feature_file import FeatureFile, geometry_of
from rsseg_tf.vector.polygons.regularizer import Regularizer
from rsseg_tf.vector.polygons.touching_objects import find_objects
from rsseg_tf.vector.writing.layer_file import check_layer_file


def check_objects(
    target: Path,
    metadata: ModelMetadata,
    model: InputPath,
    inputs: Sequence[InputPath],
    options: PredictOptions,
) -> None:
    outlined = metadata.table.object_indices
    geometry = geometry_of(metadata.table, outlined + metadata.heat_indices)
    check_layer_file(target, inputs, options["overwrite"], geometry, options["crs"])
    if not (outlined or metadata.heat_maps):
        raise InputError(
            f"{model}: has learnt no objects. Give a class `objects: true` in the dataset file and "
            "train again, or `teach` it with --objects CLASS. `vectorize` needs neither, but does "
            "not tell touching objects apart"
        )
    if len(outlined) > len(metadata.rankers) and not metadata.rim:
        note(f"{model}: has learnt no instance boundaries, so touching objects stay together")


class ObjectFile:
    """The objects of all scenes, in one file. One that crosses their borders is written once."""

    def __init__(
        self,
        stack: ExitStack,
        target: Path,
        metadata: ModelMetadata,
        view: View,
        places: Sequence[Place],
        options: PredictOptions,
    ) -> None:
        self._metadata, self._target, self._regularize = metadata, target, options["regularize"]
        table, given = metadata.table, options["min_confidence"]
        self._least = np.array(
            [metadata.least_confidence(name) if given is None else given for name in table.names]
        )
        self._groups, self._grains = tile_groups(places), dict[str, float]()
        # The scenes that are to be mapped with their neighbours.
        self.in_mosaics = (
            parts_of_mosaics(self._groups.values(), places, view) if metadata.heat_maps else {}
        )
        self._folder = stack.enter_context(scratch_beside(target))
        self._proposed = ProposedObjects(target, metadata, view, places)
        self._unsure = np.zeros(len(table), int)
        self._indices = sorted(table.object_indices + metadata.heat_indices)
        fields = {"confidence": float, "scene": object}
        self._file = FeatureFile(stack, target, table, self._indices, fields, options["crs"])
        for place in places:  # so that a scene that it cannot hold is refused before any is mapped
            self._file.use(place.grid, place.scene.id)

    def evidence_writer(self, stack: ExitStack, grid: Grid) -> RasterWriter:
        bands = 3 + len(self._metadata.heat_maps)
        return RasterWriter(stack, self._target, grid, bands, "uint8", IGNORE)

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
            self._file.use(group.grid, group.scenes[0])
            if self._metadata.table.object_indices:
                self._add_polygons(group, self._grains[group.finest])
            for plane in range(len(self._metadata.heat_maps)):
                self._add_points(group, self._grains[group.finest], plane)
            for own in group.files.values():
                own.unlink()

    def _add_polygons(self, group: TileGroup, grain: float) -> None:
        table, grid = self._metadata.table, group.grid
        smallest = {
            index: self._metadata.smallest.get(table.names[index], 0) * grain**2
            for index in table.object_indices
            if index not in self._proposed.rankers
        }
        regions = find_objects(group.read, grid.box, smallest, grain) if smallest else ()
        batches = chain(
            ((shapes, indices, means / 255) for shapes, indices, means in regions),
            self._proposed.find(group, grain, self._least),
        )
        with ExitStack() as stack:
            squared = Regularizer(stack, self._target, grid, grain) if self._regularize else None
            for shapes, indices, means in batches:
                confidence, names = np.round(means, 3), group.scenes_of(shapes)
                kept = confidence >= self._least[indices]
                np.add.at(self._unsure, indices[~kept], 1)
                if squared and kept.any():
                    shapes[kept] = squared.squared(shapes[kept])
                kept &= ~shapely.is_empty(shapes)
                self._file.write(shapes[kept], indices[kept], [confidence[kept], names[kept]])

    def _add_points(self, group: TileGroup, grain: float, plane: int) -> None:
        index = self._metadata.heat_indices[plane]
        own = self._metadata.heat_maps[self._metadata.table.names[index]]

        def read(box: Box) -> tuple[np.ndarray, np.ndarray]:
            labels, *_, heat = group.read(box, 4 + plane)
            return heat, labels != IGNORE

        how = (own.spread * grain, own.spacing * grain, self._least[index])
        for xy, heights in find_points(read, group.grid.box, *how):
            points = shapely.points(xy)
            fields = [heights.round(3), group.scenes_of(points)]
            self._file.write(points, np.full(len(points), index), fields)

    def publish(self) -> None:
        note(f"{self._file.publish():,} object(s)")
        for index in self._indices:
            left = f", and {self._unsure[index]:,} more under it" if self._unsure[index] else ""
            note(
                f"{self._metadata.table.names[index]}: {self._file.counts[index]:,} at "
                f"--min-confidence {self._least[index]:.3g}{left}"
            )
