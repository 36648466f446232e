"""Writing shapes with their fields, batch by batch."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS
from shapely.affinity import translate

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.grid import LON_LAT, Grid, reprojected, unwrapped
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import DRAFT, check_output, scratch_beside, write_failure
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.writing import geopackage
from rsseg_tf.vector.writing.formats import FORMATS, convert, parts_of


def check_layer_file(
    target: Path, inputs: Iterable[InputPath], overwrite: bool, geometry: str = "Polygon"
) -> None:
    fitting = [key for key, own in FORMATS.items() if geometry == "Point" or not own.only_points]
    if target.suffix.lower() not in fitting:
        raise InputError(f"{target}: the name must end in one of {', '.join(fitting)}")
    sources = list(local_inputs(inputs))
    for file in (target, *parts_of(target)):
        check_output(file, sources, overwrite)


def _on_earth(crs: CRS | None) -> bool:
    return bool(crs and (crs.is_geographic or crs.is_projected))


def _cut_at_180(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shapes, cut in two where they cross the antimeridian, and the index of each."""
    west, _, east, _ = shapely.bounds(shapes).T
    pieces = [[shape] for shape in shapes]
    for index in np.flatnonzero(east - west > 180):
        whole = shapely.make_valid(shapely.transform(shapes[index], unwrapped))
        sides = (translate(whole, -turn) & shapely.box(-180, -90, 180, 90) for turn in (0, 360))
        pieces[index] = [part for part in shapely.get_parts(list(sides)) if part.area > 0]
    owners = np.repeat(np.arange(len(shapes)), np.array(list(map(len, pieces)), int))
    return np.array([part for own in pieces for part in own], object), owners


class LayerFile:
    """A layer of the `geometry` type, with `fields` of the given types and a QGIS `style`.

    It grows in a GeoPackage, from which GDAL streams it into any other format.
    """

    def __init__(
        self,
        stack: ExitStack,
        target: Path,
        geometry: str,
        fields: Mapping[str, type],
        style: str,
        name: str | None = None,
    ) -> None:
        """The layer is called after the file, unless it has a `name`."""
        self._target, self._geometry, self._fields, self._style = target, geometry, fields, style
        self._draft = stack.enter_context(scratch_beside(target)) / f"{DRAFT}.gpkg"
        self._format, self._count = FORMATS[target.suffix.lower()], 0
        self._layer = geopackage.layer_for(target, list(fields), name)
        self._grid: Grid | None = None
        self._crs: CRS | None = None

    def use(self, grid: Grid, name: object) -> None:
        """From now on, shapes are in the pixels of `grid`. The first decides the file's CRS."""
        crs = grid.ground_crs
        if self._grid is None:
            self._crs = self._stored_crs(crs)
        elif _on_earth(crs) != _on_earth(self._crs):
            raise InputError(f"{name}: scenes with and without a CRS cannot share {self._target}")
        self._grid = grid

    def _stored_crs(self, crs: CRS | None) -> CRS | None:
        driver = self._format.driver
        if self._format.in_degrees and _on_earth(crs):
            return LON_LAT
        if self._format.in_degrees and not self._format.is_table:
            raise InputError(
                f"{self._target}: {driver} needs a place on the Earth, and the map has none; "
                "write a .gpkg"
            )
        if driver != "GeoJSON":
            return crs
        # GeoJSON names a CRS only by a code, and without one it means longitude and latitude.
        if crs is None or not _on_earth(crs):
            note(f"{self._target}: has no place on the Earth, which web maps will not know")
            return crs
        if code := crs.to_epsg(confidence_threshold=90):
            return CRS.from_epsg(code)
        note(f"{self._target}: is in longitude and latitude, as GeoJSON cannot name the map's CRS")
        return LON_LAT

    def add(self, shapes: np.ndarray, columns: Sequence[Sequence[object] | np.ndarray]) -> None:
        """Add shapes that are `placed` on the ground, with the values of each field."""
        crs = self._grid.ground_crs if self._grid else None
        shapes = shapely.transform(shapes, lambda xy: reprojected(xy, crs, self._crs))
        if self._crs and self._crs.is_geographic and crs != self._crs:
            shapes, owners = _cut_at_180(shapes)
            sizes = shapely.area(shapes)
            shares = sizes / np.maximum(np.bincount(owners, sizes), 1e-300)[owners]
            columns = [np.asarray(column)[owners] for column in columns]
            if "area" in self._fields:
                at = list(self._fields).index("area")
                columns[at] = columns[at] * shares
        typed = zip(columns, self._fields.values(), strict=True)
        with self._writing():
            pyogrio.raw.write(
                self._draft,
                shapely.to_wkb(shapes),
                [np.asarray(column, kind) for column, kind in typed],
                list(self._fields),
                layer=self._layer,
                driver="GPKG",
                geometry_type=self._geometry,
                crs=self._crs.to_wkt() if self._crs else None,
                append=self._draft.exists(),
                dataset_options={"VERSION": "1.2"},  # GDAL before 3.7 warns about 1.4
            )
        self._count += len(shapes)

    def publish(self) -> int:
        """Give the file its name, and return the number of its shapes."""
        if not self._draft.exists():
            self.add(np.empty(0, object), [()] * len(self._fields))
        with self._writing():
            if pyogrio.read_info(self._draft, force_feature_count=True)["features"] != self._count:
                raise DataSourceError("some shapes are missing")
            if self._format.driver != "GPKG":
                crs = self._crs if _on_earth(self._crs) else None
                convert(self._draft, self._target, crs, self._count)
                return self._count
            if self._style:
                self._add_style()
            if silenced := silenced_stops():
                geopackage.describe(self._draft, self._layer, json.dumps({"silenced": silenced}))
            geopackage.publish_layer(self._draft, self._target, self._layer, list(self._fields))
        return self._count

    def _add_style(self) -> None:
        row = {
            "f_table_catalog": "", "f_table_schema": "", "f_table_name": self._layer,
            "f_geometry_column": "geom", "styleName": geopackage.STYLE,
            "styleQML": self._style, "styleSLD": "",
            "useAsDefault": True, "description": "", "owner": "", "ui": "", "update_time": "",
        }  # fmt: skip
        columns = [np.array([v], bool if v is True else object) for v in row.values()]
        pyogrio.raw.write(
            self._draft, None, columns, list(row), layer=geopackage.STYLES, driver="GPKG"
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                yield
        except (DataSourceError, DataLayerError, OSError) as error:
            raise write_failure(self._target, error) from error


def write_layer(
    target: Path,
    grid: Grid,
    shapes: np.ndarray,
    columns: Mapping[str, np.ndarray],
    style: str,
    geometry: str = "Point",
    name: str | None = None,
) -> None:
    """Write a whole layer, from shapes in the pixels of `grid`. Text is an array of objects."""
    fields = {name: values.dtype.type for name, values in columns.items()}
    with ExitStack() as stack:
        file = LayerFile(stack, target, geometry, fields, style, name)
        file.use(grid, target)
        file.add(placed(shapes, grid), list(columns.values()))
        file.publish()
