"""Several maps as one: their classes by name, and which of them overlap."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import one_spelling, respellings
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import SAME_PLACE, Grid
from rsseg_tf.raster.grids.ground_area import GroundArea
from rsseg_tf.raster.maps.reader import MapCoding, MapReader, foreign_coding
from rsseg_tf.raster.maps.unnamed import MOST_CLASSES, UnnamedMap
from rsseg_tf.raster.maps.writer import stored_table
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.summary.space import Placement, Space, earthly, placing
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

Read = Callable[[Box], np.ndarray]
BLOCK = (512, 1024)  # the pixels that are read at once


@dataclass(frozen=True)
class MapFile:
    path: InputPath
    grid: Grid
    table: ClassTable
    is_ours: bool
    coding: MapCoding | None = None
    values: list[int] | None = None  # of a raster whose values are the names of its classes

    def open(self, stack: ExitStack) -> Read:
        """Return what reads indices into `table`. Unknown classes are refused as `stack` closes."""
        if self.values is not None:
            return UnnamedMap(stack, self.path, self.values).indices
        reader = MapReader(stack, self.path, None if self.is_ours else self.table, self.coding)
        stack.push(lambda failure, *_: None if failure else report_findings(reader.verdict()))
        return reader.read

    @property
    def is_blank(self) -> bool:
        """Whether it is of a model of points alone, and so says only what ground was mapped."""
        return bool(self.table.point_indices) and len(self.table.area_indices) == 1

    @property
    def area_names(self) -> list[str]:
        if self.values is not None:
            return list(map(str, self.values))
        return [self.table.names[index] for index in self.table.area_indices]


def _unnamed(path: InputPath) -> MapFile:
    with ExitStack() as stack:
        raster = UnnamedMap(stack, path)
    if len(raster.values) > MOST_CLASSES or raster.table is None:
        raise InputError(
            f"{path}: names no classes, and has {len(raster.values):,} values; if it is a map, "
            "name them with --classes, and if they number objects, `vectorize` it first"
        )
    return MapFile(path, raster.grid, raster.table, False, values=raster.values)


def map_files(paths: Sequence[InputPath], given: ClassTable | None) -> list[MapFile]:
    """`given` are the classes of the maps that do not name their own. Blank maps come last."""
    grids, tables = {}, {}
    for path in paths:
        with open_raster(path, limits.CLASSES) as raster:
            grids[path], tables[path] = Grid.of(raster), stored_table(raster)
    foreign = [path for path in paths if tables[path] is None]
    if foreign and not given and len(foreign) < len(paths):
        raise InputError(
            f"{foreign[0]}: does not name its classes, as the other maps do; give them with "
            "--classes"
        )
    coding = foreign_coding(foreign, given) if foreign and given else None
    files = [
        MapFile(path, grids[path], table, tables[path] is not None, coding)
        if (table := tables[path] or given)
        else _unnamed(path)
        for path in paths
    ]
    remark = "names no classes, so its values are their names; --classes names them"
    report_findings(Finding("label-reading", remark, file=path) for path in foreign if not given)
    if (bare := [own.path for own in files if not own.grid.pixel_size]) and len(bare) < len(files):
        raise InputError(
            f"{listing(bare, 2)}: has no CRS or pixel size, so its area cannot be added to the "
            "square metres of the other maps; summarize it on its own"
        )
    return sorted(files, key=lambda own: own.is_blank)


class Map:
    """One of the maps, in the order of their `rank`. It reads indices into the classes of all."""

    def __init__(self, file: MapFile, rank: int, space: Space, indices: dict[str, int]) -> None:
        self.path, self.grid, self.rank, self._file = file.path, file.grid, rank, file
        self.placement, self._ground = Placement(file.grid, space), GroundArea(file.grid)
        self.is_blank = file.is_blank
        self.frame = outline_of(file.grid.box)
        self.neighbours: list[Map] = []  # whose frames overlap its own
        self._index_of = np.full(256, IGNORE, np.uint8)
        self._index_of[: len(file.table)] = [indices.get(own, IGNORE) for own in file.table.names]

    def open(self, stack: ExitStack) -> Read:
        read = self._file.open(stack)
        return lambda box: self._index_of.take(read(box))

    def pixel_areas(self, box: Box) -> float | np.ndarray:
        """Return square metres, or without a pixel size the square of the coordinates' unit."""
        if self._ground.in_metres:
            return self._ground.of(box)
        return float(abs(self.grid.transform.determinant))

    def aligned_frame(self, other: "Map") -> Box | None:
        """Return where `other` lies among this map's pixels, if they are on one grid."""
        if not (self.grid.placed and other.grid.placed and self.grid.crs == other.grid.crs):
            return None
        height, width = other.grid.box.shape
        corners = np.array([(0, 0), (width, 0), (0, height)], float)
        shifts = self.grid.to_pixels(other.grid.to_ground(corners)) - corners
        left, top = shifts[0].round().astype(int).tolist()
        if np.abs(shifts - (left, top)).max() >= SAME_PLACE:
            return None
        return Box(top, left, top + height, left + width)

    def moved(self, shape: shapely.Geometry, other: "Map") -> shapely.Geometry:
        """Return a polygon in the pixels of `other` in this map's."""
        with placing(other.path):
            return self.placement.to_pixels(other.placement.from_pixels(np.array([shape])))[0]

    def overlaps(self, other: "Map") -> bool:
        if frame := self.aligned_frame(other):
            return frame.clipped(self.grid.box).area > 0
        inner = self.frame.buffer(-SAME_PLACE / 10, join_style="mitre")
        return bool(inner.intersects(self.moved(other.frame, other)))


class Maps:
    """`names` are the classes of area of all the maps."""

    def __init__(self, files: Sequence[MapFile], space: Space) -> None:
        every = [name for file in files for name in file.area_names]
        spelt = one_spelling(every, files[0].area_names if files else ())
        self.names = list(dict.fromkeys(spelt[name] for name in every))
        if all(file.values is not None for file in files):
            self.names.sort(key=int)
        if len(self.names) > limits.CLASSES:
            raise InputError(f"the maps have more than {limits.CLASSES} classes between them")
        report_findings(respellings(spelt, None))
        named = (file for file in files if file.values is None and not file.is_blank)
        sizes = {own.path: len(own.area_names) for own in named}
        if len(sizes) > 1 and (odd := [own for own in sizes if sizes[own] < len(self.names)]):
            remark = f"lacks some of the classes {listing(self.names)}, which have no area there"
            note(Finding("label-reading", remark, file=listing(odd, 2)))
        indices = {name: self.names.index(own) for name, own in spelt.items()}
        self.maps = [Map(file, rank, space, indices) for rank, file in enumerate(files)]
        # An image without coordinates shares its ground with no other.
        self._located = [
            own
            for own in self.maps
            if (earthly(own.grid.ground_crs) if space.crs else own.grid.is_georeferenced)
            or len(files) == 1
        ]
        if len(self._located) > 1:
            for pair in self._tree.query(self._tree.geometries).T:
                first, second = (self._located[index] for index in pair)
                if first.rank < second.rank and first.overlaps(second):
                    first.neighbours.append(second)
                    second.neighbours.append(first)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        footprints = []
        for own in self._located:
            with placing(own.path):
                footprints.append(own.placement.footprint)
        return shapely.STRtree(footprints)

    @cached_property
    def footprint(self) -> shapely.Geometry:
        shapely.prepare(whole := shapely.union_all(self._tree.geometries))
        return whole

    def near(self, shapes: np.ndarray) -> list[tuple[Map, np.ndarray]]:
        """Return the maps that some of the shapes meet, each with the indices of those."""
        if not self._located:
            return []
        which, maps = self._tree.query(shapes, "intersects")
        return [(self._located[index], which[maps == index]) for index in np.unique(maps)]
