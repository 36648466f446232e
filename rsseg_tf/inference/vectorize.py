"""`vectorize`: a map as polygons with class name and area."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.class_tables import Classes, load_classes
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.maps.sieve import Read, sieved
from rsseg_tf.raster.maps.unnamed import UnnamedMap
from rsseg_tf.raster.maps.writer import record_of, stored_table
from rsseg_tf.raster.reading.files import open_raster, single_pass
from rsseg_tf.support.console import note, progress, report_findings
from rsseg_tf.support.findings.finding import Finding, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.vector.polygons.areas import pixel_area
from rsseg_tf.vector.polygons.feature_file import FeatureFile
from rsseg_tf.vector.polygons.outlines import NumberedBlock, polygonize
from rsseg_tf.vector.polygons.regularizer import Regularizer
from rsseg_tf.vector.writing.layer_file import check_layer_file
from rsseg_tf.vector.writing.output_crs import OutputCrs


def vectorize(
    map_file: StrPath,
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
    """Write each connected region of a map as one valid polygon.

    `out` is a GeoPackage, GeoJSON, Shapefile or KML file.

    Regions under `merge_below` go to their largest neighbour, and polygons under `min_area` are
    left out. Outlines may move by up to `simplify`, and neighbours move together. These and the
    `area` field are in metres where the map has a CRS or a stated pixel size, and else in the
    map's own units.

    `only` names the classes to write. `regularize` straightens edges and squares corners: of those
    classes, else of the classes with `objects`, else of all but the most extensive one.
    `classes` names the classes of a map that does not: as a run, a map, a dataset file or a list.
    Without them, its values are the names.
    """
    source, target = as_source(map_file), as_path(out)
    if not all(0 <= value < math.inf for value in (min_area, simplify, merge_below)):
        raise InputError(
            "--min-area, --simplify and --merge-below must be 0 or more; "
            f"got {min_area}, {simplify} and {merge_below}"
        )
    check_layer_file(target, [source], overwrite, crs=crs)
    with keeping_findings(silence) as log, ExitStack() as stack:
        log.inherit(record_of(source).get("silenced", ()))
        reader = None
        if classes or stored_table(stack.enter_context(open_raster(source))):
            reader = MapReader(stack, source, load_classes(classes))
            grid, table, wanted = reader.grid, reader.table, list(range(len(reader.table)))
            read: Read = reader.read
        else:
            unnamed = UnnamedMap(stack, source)
            rest = ", and 0 is left out as background" * (unnamed.kept != unnamed.values)
            remark = f"names no classes, so its values are their names{rest}; --classes names them"
            note(Finding("label-reading", remark, file=source))
            if (numbers := unnamed.table) is None:
                if only or merge_below or regularize:
                    raise InputError(
                        f"{source}: too many objects for --only, --merge-below or --regularize"
                    )
                return _write_objects(stack, unnamed, target, min_area, simplify)
            grid, table, read = unnamed.grid, numbers, unnamed.indices
            wanted = [table.names.index(str(value)) for value in unnamed.kept]
        pixel, wanted = pixel_area(grid), _indices(source, table, only) if only else wanted
        stack.enter_context(single_pass(1100 * grid.width))
        if merge_below:
            read = sieved(stack, read, grid.box, math.ceil(merge_below / pixel - 1e-6), target)
        file = FeatureFile(stack, target, table, wanted, crs=crs)
        file.use(grid, source)
        tolerance, square = simplify / math.sqrt(pixel), []
        if regularize:
            is_chosen = len(wanted) < len(table) or only
            square = (
                wanted if is_chosen else table.object_indices or _but_largest(read, grid.box, table)
            )
            note(f"regularizing {listing(table.names[index] for index in square)}")
            regularizer = Regularizer(stack, target, grid)
            for shapes, indices in _regions(read, grid.box, square, tolerance):
                kept = ~shapely.is_empty(shapes := regularizer.squared(shapes))
                file.write(shapes[kept], indices[kept], least=min_area)
        others = [index for index in wanted if index not in square]
        for shapes, indices in _regions(read, grid.box, others, tolerance):
            if regularize:
                parts = [regularizer.around(shape) for shape in shapes]
                indices = np.repeat(indices, [len(own) for own in parts])
                shapes = np.array([part for own in parts for part in own], object)
            file.write(shapes, indices, least=min_area)
        report_findings(reader.verdict() if reader else [])
        note(f"{file.publish():,} polygon(s)")
    return target


def _write_objects(
    stack: ExitStack, mask: UnnamedMap, target: Path, min_area: float, simplify: float
) -> Path:
    """Write a mask that has more objects than there can be classes."""
    file = FeatureFile(stack, target, ClassTable.from_names(["object", "background"]), [0])
    file.use(mask.grid, target)

    def block(box: Box) -> NumberedBlock:
        return NumberedBlock(numbered := mask.numbered(box), weights=numbered // NUMBER)

    tolerance = simplify / math.sqrt(pixel_area(mask.grid))
    for shapes, indices, values in polygonize(block, mask.grid.box, tolerance=tolerance):
        file.write(shapes, indices, least=min_area, names=values.round().astype(int).astype(str))
    note(f"{file.publish():,} polygon(s)")
    return target


def _indices(source: InputPath, table: ClassTable, only: str | Sequence[str]) -> list[int]:
    given = [only] if isinstance(only, str) else only
    names = [n for text in given for n in ([text] if text in table.names else text.split(","))]
    for name in names:
        if name not in table.names:
            raise InputError(f"{source}: --only: {unknown('class', name, table.names)}")
    return [index for index, name in enumerate(table.names) if name in names]


def _but_largest(read: Read, whole: Box, table: ClassTable) -> list[int]:
    counts = np.sum([np.bincount(read(box).ravel(), minlength=256) for box in whole.strips()], 0)
    return [index for index in range(len(table)) if index != counts[: len(table)].argmax()]


def _regions(
    read: Read, whole: Box, indices: list[int], tolerance: float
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

        for shapes, found, _ in polygonize(chosen, whole, tolerance=tolerance):
            if (kept := shown[found] != IGNORE).any():
                yield shapes[kept], found[kept]
