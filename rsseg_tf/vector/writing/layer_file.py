"""Writing shapes with their fields, batch by batch."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import DRAFT, check_output, scratch_beside, write_failure
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.lon_lat import on_earth
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.writing import geopackage
from rsseg_tf.vector.writing.formats import FORMATS, MIXED, convert, is_lon_lat, parts_of
from rsseg_tf.vector.writing.output_crs import OutputCrs, converted, stated_crs, stored_crs

Columns = Sequence[Sequence[object] | np.ndarray]


class Layer(NamedTuple):
    geometry: str  # as GDAL calls it
    fields: Mapping[str, type]
    style: str  # for QGIS
    name: str | None = None  # by default, the file's


def check_layer_file(
    target: Path,
    inputs: Iterable[InputPath],
    overwrite: bool,
    geometry: str = "Polygon",
    crs: OutputCrs = None,
) -> None:
    fitting = [key for key, own in FORMATS.items() if own.holds(geometry)]
    if (suffix := target.suffix.lower()) not in fitting:
        is_mixed = geometry == MIXED and suffix in FORMATS
        cause = "this format cannot hold both polygons and points, so " if is_mixed else ""
        raise InputError(f"{target}: {cause}the name must end in one of {', '.join(fitting)}")
    stated_crs(target, crs)
    sources = list(local_inputs(inputs))
    for file in (target, *parts_of(target)):
        check_output(file, sources, overwrite)


class LayerFile:
    """A vector file of one layer, or a GeoPackage of several, in the `crs` that a user asks for.

    It grows in a GeoPackage, from which GDAL streams it into any other format.
    """

    def __init__(
        self, stack: ExitStack, target: Path, layers: Sequence[Layer], crs: OutputCrs = None
    ) -> None:
        self._target, self._layers, self._given = target, layers, crs
        self._draft = stack.enter_context(scratch_beside(target)) / f"{DRAFT}.gpkg"
        self._format, self._counts = FORMATS[target.suffix.lower()], [0] * len(layers)
        self._names = [geopackage.layer_for(target, list(own.fields), own.name) for own in layers]
        self._is_begun = False
        self._source: CRS | None = None
        self._crs: CRS | None = None

    def use(self, crs: CRS | None, name: object) -> None:
        """From now on, shapes are in `crs`, that of the input `name`. The first is the default."""
        if not self._is_begun:
            self._crs = stored_crs(self._target, self._given, crs, name)
        elif on_earth(crs) != on_earth(self._crs):
            raise InputError(f"{name}: scenes with and without a CRS cannot share {self._target}")
        self._source, self._is_begun = crs, True

    @property
    def reprojects(self) -> bool:
        return on_earth(self._source) and self._source != self._crs

    def add(self, shapes: np.ndarray, columns: Columns, layer: int = 0) -> None:
        """Add shapes that are `placed` on the ground, with the values of each field."""
        own, is_geopackage = self._layers[layer], self._format.driver == "GPKG"
        # A map in degrees may go on beyond 180 east, which these formats do not allow.
        wraps = self._format.driver in ("GeoJSON", "KML", "GPX") and is_lon_lat(self._crs)
        if self._source and self._crs and (self.reprojects or wraps):
            shapes = converted(shapes, self._source, self._crs, self._target)
        if own.geometry == "Polygon" and is_geopackage:
            shapes, columns = _single_parts(shapes, columns, list(own.fields))
        typed = zip(columns, own.fields.values(), strict=True)
        with self._writing():
            pyogrio.raw.write(
                self._draft,
                shapely.to_wkb(shapes),
                [np.asarray(column, kind) for column, kind in typed],
                list(own.fields),
                layer=self._names[layer],
                driver="GPKG",
                geometry_type=own.geometry if is_geopackage else MIXED,
                crs=self._crs.to_wkt() if self._crs else None,
                append=self._draft.exists(),
                dataset_options={"VERSION": "1.2"},  # GDAL before 3.7 warns about 1.4
            )
        self._counts[layer] += len(shapes)

    def publish(self) -> int:
        """Give the file its name, and return the number of its shapes."""
        for index, own in enumerate(self._layers):
            if not self._counts[index]:
                self.add(np.empty(0, object), [()] * len(own.fields), index)
        with self._writing():
            for name, count in zip(self._names, self._counts, strict=True):
                info = pyogrio.read_info(self._draft, name, force_feature_count=True)
                if info["features"] != count:
                    raise DataSourceError("some shapes are missing")
            if self._format.driver == "GPKG":
                self._publish_layers()
            else:
                (layer,), crs = self._layers, self._crs if on_earth(self._crs) else None
                convert(self._draft, self._target, layer.geometry, crs, self._counts[0])
        return sum(self._counts)

    def _publish_layers(self) -> None:
        layers = dict(zip(self._names, self._layers, strict=True))
        for name, layer in layers.items():
            if layer.style:
                self._add_style(name, layer.style)
            if silenced := silenced_stops():
                geopackage.describe(self._draft, name, json.dumps({"silenced": silenced}))
        fields = {name: list(layer.fields) for name, layer in layers.items()}
        geopackage.publish_layers(self._draft, self._target, fields)

    def _add_style(self, layer: str, style: str) -> None:
        row = {
            "f_table_catalog": "", "f_table_schema": "", "f_table_name": layer,
            "f_geometry_column": "geom", "styleName": geopackage.STYLE,
            "styleQML": style, "styleSLD": "",
            "useAsDefault": True, "description": "", "owner": "", "ui": "", "update_time": "",
        }  # fmt: skip
        columns = [np.array([v], bool if v is True else object) for v in row.values()]
        pyogrio.raw.write(
            self._draft,
            None,
            columns,
            list(row),
            layer=geopackage.STYLES,
            driver="GPKG",
            append=True,
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                yield
        except (DataSourceError, DataLayerError, OSError) as error:
            raise write_failure(self._target, error) from error


def _single_parts(
    shapes: np.ndarray, columns: Columns, fields: list[str]
) -> tuple[np.ndarray, Columns]:
    """Return each part of a shape as a polygon of its own, with its share of the `area`."""
    if (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON).all():
        return shapes, columns
    parts, owners = shapely.get_parts(shapes, return_index=True)
    shares = shapely.area(parts) / shapely.area(shapes)[owners]
    named = zip(fields, (np.asarray(column)[owners] for column in columns), strict=True)
    return parts, [values * shares if name == "area" else values for name, values in named]


def write_layer(
    target: Path,
    grid: Grid,
    shapes: np.ndarray,
    columns: Mapping[str, np.ndarray],
    style: str,
    geometry: str = "Point",
    name: str | None = None,
    crs: OutputCrs = None,
) -> None:
    """Write a whole layer, from shapes in the pixels of `grid`. Text is an array of objects."""
    fields = {name: values.dtype.type for name, values in columns.items()}
    with ExitStack() as stack:
        file = LayerFile(stack, target, [Layer(geometry, fields, style, name)], crs)
        file.use(grid.ground_crs, "the map")
        file.add(placed(shapes, grid), list(columns.values()))
        file.publish()
