"""`vectorize`: maps as polygons with class name and area."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.class_tables import Classes, load_classes
from rsseg_tf.inference.map_mosaic import MapMosaic, map_mosaics
from rsseg_tf.inference.map_set import MapSet, TooManyValues, find_maps
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.sieve import Read, sieved
from rsseg_tf.raster.maps.unnamed import UnnamedMap
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.support import console
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile
from rsseg_tf.vector.polygons.areas import pixel_area
from rsseg_tf.vector.polygons.feature_file import FeatureFile
from rsseg_tf.vector.polygons.outlines import NumberedBlock, polygonize
from rsseg_tf.vector.polygons.regularizer import Regularizer
from rsseg_tf.vector.writing.layer_file import check_layer_file
from rsseg_tf.vector.writing.output_crs import OutputCrs


class _Settings(NamedTuple):
    target: Path
    crs: OutputCrs
    min_area: float
    simplify: float
    merge_below: float


def vectorize(
    map_file: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    min_area: float = 0.0,
    simplify: float = 0.0,
    classes: Classes = None,
    overwrite: bool = False,
    only: str | Sequence[str] | None = None,
    merge_below: float = 0.0,
    regularize: bool = False,
    crs: OutputCrs = None,
    silence: Sequence[str] = (),
) -> Path:
    """Write each connected region of one or more maps as one valid polygon.

    `map_file` is a map, a folder or a pattern such as "maps/*.tif", or a list of those. A region
    that crosses the border between maps is one polygon. Where maps overlap, the first that has a
    class counts.

    `out` is a GeoPackage, GeoJSON, Shapefile or KML file. Its `crs`, such as "EPSG:25832", is by
    default the first map's, and for GeoJSON longitude and latitude. "native" keeps the map's.

    Regions under `merge_below` go to their largest neighbour, and polygons under `min_area` are
    left out. Outlines may move by up to `simplify`, and neighbours move together. These and the
    `area` field are in metres where the map has a CRS or a stated pixel size, and else in the
    map's own units.

    `only` names the classes to write. `regularize` straightens edges and squares corners: of those
    classes, else of the classes with `objects`, else of all but the most extensive one.
    `classes` names the classes of a map that does not: as a run, a map, a dataset file or a list.
    Without them, its values are the names.
    """
    if not all(0 <= value < math.inf for value in (min_area, simplify, merge_below)):
        raise InputError(
            "--min-area, --simplify and --merge-below must be 0 or more; "
            f"got {min_area}, {simplify} and {merge_below}"
        )
    paths = find_maps([map_file] if isinstance(map_file, str | PathLike | RemoteFile) else map_file)
    settings = _Settings(target := as_path(out), crs, min_area, simplify, merge_below)
    check_layer_file(target, paths, overwrite, crs=crs)
    with keeping_findings(silence) as log, ExitStack() as stack:
        for path in paths:
            log.inherit(record_of(path).get("silenced", ()))
        try:
            maps = MapSet(stack, paths, load_classes(classes))
        except TooManyValues:
            if len(paths) > 1:
                raise
            if only or merge_below or regularize:
                raise InputError(
                    f"{paths[0]}: too many objects for --only, --merge-below or --regularize"
                ) from None
            return _write_objects(stack, paths[0], settings)
        table, wanted, mosaics = maps.table, _wanted(maps, only), map_mosaics(maps)
        file = FeatureFile(stack, target, table, wanted, crs=crs)
        file.use(maps.grids[0], paths[0])
        stack.enter_context(single_pass(1100 * max(grid.width for grid in maps.grids)))
        square = []
        if regularize:
            is_chosen = len(wanted) < len(table.area_indices) or only
            square = wanted if is_chosen else table.object_indices or _but_largest(mosaics, wanted)
            note(f"regularizing {listing(table.names[index] for index in square)}")
        others = [index for index in wanted if index not in square]
        for mosaic in mosaics:
            _write_mosaic(file, mosaic, square, others, settings)
        maps.finish()
        _publish(file, table, wanted, maps.grids[0])
    return target


def _write_mosaic(
    file: FeatureFile, mosaic: MapMosaic, square: list[int], others: list[int], settings: _Settings
) -> None:
    """The classes `square` are regularized, and the `others` are fitted around them."""
    grid, pixel, least = mosaic.grid, pixel_area(mosaic.grid), settings.min_area
    tolerance, smallest = settings.simplify / math.sqrt(pixel), settings.merge_below / pixel
    file.use(grid, mosaic.name)
    with ExitStack() as stack:
        read: Read = mosaic.read
        if smallest:
            read = sieved(stack, read, grid.box, math.ceil(smallest - 1e-6), settings.target)
        if square:
            regularizer = Regularizer(stack, settings.target, grid)
            for shapes, indices in _regions(read, grid.box, square, tolerance, noded=False):
                kept = ~shapely.is_empty(shapes := regularizer.squared(shapes))
                file.write(shapes[kept], indices[kept], least=least)
        for shapes, indices in _regions(read, grid.box, others, tolerance, file.reprojects):
            if square:
                parts = [regularizer.around(shape) for shape in shapes]
                indices = np.repeat(indices, [len(own) for own in parts])
                shapes = np.array([part for own in parts for part in own], object)
            file.write(shapes, indices, least=least)


def _write_objects(stack: ExitStack, path: InputPath, settings: _Settings) -> Path:
    """Write a mask that has more objects than there can be classes."""
    mask, table = UnnamedMap(stack, path), ClassTable.from_names(["object", "background"])
    file = FeatureFile(stack, settings.target, table, [0], crs=settings.crs)
    file.use(mask.grid, path)

    def block(box: Box) -> NumberedBlock:
        return NumberedBlock(numbered := mask.numbered(box), weights=numbered // NUMBER)

    tolerance = settings.simplify / math.sqrt(pixel_area(mask.grid))
    found = polygonize(block, mask.grid.box, tolerance=tolerance, noded=file.reprojects)
    for shapes, indices, values in found:
        names = values.round().astype(int).astype(str)
        file.write(shapes, indices, least=settings.min_area, names=names)
    _publish(file, table, [0], mask.grid)
    return settings.target


def _publish(file: FeatureFile, table: ClassTable, wanted: list[int], grid: Grid) -> None:
    count, unit = file.publish(), "m2" if grid.pixel_size else "the map's units"
    rows = [(table.names[i], f"{file.counts[i]:,}", _area_text(file.areas[i])) for i in wanted]
    note(console.table(["class", "polygons", f"area ({unit})"], rows))
    note(f"{count:,} polygon(s)")


def _area_text(area: float) -> str:
    return f"{area:,.1f}" if area >= 100 else f"{area:.4g}"


def _wanted(maps: MapSet, only: str | Sequence[str] | None) -> list[int]:
    """Return the classes to write. Those with `points` have no pixels."""
    table, source, given = maps.table, listing(maps.paths, 3), only or []
    texts = [given] if isinstance(given, str) else given
    names = [n for text in texts for n in ([text] if text in table.names else text.split(","))]
    for name in names:
        if name not in table.names:
            raise InputError(f"{source}: --only: {unknown('class', name, table.names)}")
    asked = [index for index, name in enumerate(table.names) if name in names]
    if counted := [table.names[i] for i in table.point_indices if i in asked or not asked]:
        remark = (
            f"{source}: a map has no pixels of a class of points ({listing(counted)}); "
            "`predict --objects FILE` writes the points"
        )
        if asked or len(maps.indices) < 2:
            raise InputError(remark)
        note(remark)
    return asked or maps.indices


def _but_largest(mosaics: Sequence[MapMosaic], indices: list[int]) -> list[int]:
    areas = np.zeros(256)
    for mosaic in mosaics:
        pixel = pixel_area(mosaic.grid)
        for box in mosaic.grid.box.strips():
            areas += pixel * np.bincount(mosaic.read(box).ravel(), minlength=256)
    return [index for index in indices if index != areas[:IGNORE].argmax()]


def _regions(
    read: Read, whole: Box, indices: list[int], tolerance: float, noded: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the regions of some classes. Their outlines do not depend on which those are."""
    if not indices:
        return
    shown = np.full(256, IGNORE, np.uint8)
    shown[indices] = indices
    with progress("tracing", whole.area) as advance:

        def chosen(box: Box) -> np.ndarray:
            advance(box.area)
            return read(box) if tolerance else shown[read(box)]

        for shapes, found, _ in polygonize(chosen, whole, tolerance=tolerance, noded=noded):
            if (kept := shown[found] != IGNORE).any():
                yield shapes[kept], found[kept]
