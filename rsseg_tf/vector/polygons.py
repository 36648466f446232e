"""`vectorize`: a map as polygons with class name and area."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid, reprojected
from rsseg_tf.raster.map_reader import MapReader
from rsseg_tf.raster.source import single_pass
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output
from rsseg_tf.vector.tracing import trace

# GDAL before 3.7 warns about GeoPackage 1.4, and nothing here needs it.
DRIVERS = {".gpkg": ("GPKG", {"VERSION": "1.2"}), ".geojson": ("GeoJSON", {})}
EQUAL_AREA = CRS.from_epsg(6933)


def vectorize(
    map_file: StrPath,
    out: StrPath,
    *,
    min_area: float = 0.0,
    simplify: float = 0.0,
    classes: ClassTable | None = None,
    overwrite: bool = False,
) -> Path:
    """Write each connected region of a map as one valid polygon, to GeoPackage or GeoJSON.

    Polygons under `min_area` are left out, and outlines may move by up to `simplify`. These and
    the `area` field are in metres where the map has a CRS, and else in the map's own units.
    `classes` names the classes of a map that does not.
    """
    source, target = as_path(map_file), as_path(out)
    if target.suffix.lower() not in DRIVERS:
        raise InputError(f"{target}: the name must end in {' or '.join(DRIVERS)}")
    if not (min_area >= 0 and simplify >= 0):
        raise InputError(f"--min-area and --simplify must be 0 or more; got {min_area}, {simplify}")
    check_output(target, [source], overwrite)
    with ExitStack() as stack:
        reader = MapReader(stack, source, classes)
        grid, names = reader.grid, np.array(reader.table.names, object)
        middle = shapely.box(
            grid.width / 2, grid.height / 2, grid.width / 2 + 1, grid.height / 2 + 1
        )
        tolerance = simplify / math.sqrt(_areas(_placed(np.array([middle]), grid), grid)[0])
        stack.enter_context(single_pass(1100 * grid.width))
        draft = stack.enter_context(atomic(target, target.suffix.lower()))
        advance = stack.enter_context(progress("tracing", grid.box.area))

        def read(box: Box) -> np.ndarray:
            advance(box.area)
            return reader.read(box)

        def write(shapes: np.ndarray, indices: np.ndarray, areas: np.ndarray) -> None:
            driver, options = DRIVERS[draft.suffix]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                pyogrio.raw.write(
                    draft,
                    shapely.to_wkb(shapes),
                    [names[indices], indices.astype(np.int32), areas],
                    ["class", "class_index", "area"],
                    layer=target.stem,
                    driver=driver,
                    geometry_type="Polygon",
                    crs=grid.ground_crs.to_wkt() if grid.ground_crs else None,
                    append=draft.exists(),
                    dataset_options=options,
                )

        count = 0
        try:
            for shapes, indices in trace(read, grid.box):
                shapes = _placed(_simplified(shapes, tolerance) if tolerance else shapes, grid)
                areas = _areas(shapes, grid)
                if (kept := areas >= min_area * (1 - 1e-9)).any():
                    write(shapes[kept], indices[kept], areas[kept])
                    count += int(kept.sum())
            if count == 0:
                write(np.empty(0, object), np.empty(0, int), np.empty(0))
            elif pyogrio.read_info(draft, force_feature_count=True)["features"] != count:
                raise DataSourceError("some polygons are missing")
        except (DataSourceError, DataLayerError) as error:
            raise RunError(
                f"{target}: not written; is the disk full? ({first_line(error)})"
            ) from error
        for line in reader.verdict():
            note(line)
    note(f"{count:,} polygon(s)")
    return target


def _simplified(shapes: np.ndarray, tolerance: float) -> np.ndarray:
    """Simplify each polygon, but keep its traced outline if that would make it invalid."""
    simple = shapely.simplify(shapes, tolerance, preserve_topology=True)
    return np.where(shapely.is_valid(simple) & ~shapely.is_empty(simple), simple, shapes)


def _placed(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    if grid.by_control:  # a straight edge in the image may be a curve on the ground
        shapes = shapely.segmentize(shapes, 256)
    return shapely.transform(shapes, grid.to_ground)


def _areas(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    crs = grid.ground_crs
    # Web Mercator's metres are true only at the equator.
    if crs and (crs.is_geographic or crs.to_dict().get("proj") == "merc"):
        return shapely.area(shapely.transform(shapes, lambda xy: reprojected(xy, crs, EQUAL_AREA)))
    return shapely.area(shapes) * (
        crs.linear_units_factor[1] ** 2 if crs and crs.is_projected else 1
    )
