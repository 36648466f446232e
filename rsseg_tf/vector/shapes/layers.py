"""Reading shapes from any file that GDAL opens."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, first_line, listing, unknown
from rsseg_tf.raster.grids.grid import LON_LAT, Grid
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES, archive_members, is_raster
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import decode
from rsseg_tf.vector.shapes.database import FileBusy, recover_if_interrupted
from rsseg_tf.vector.shapes.point_table import TABLE_SUFFIXES, PointTable, read_point_table
from rsseg_tf.vector.shapes.yolo import is_yolo

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gdb", ".tab")
_INDEXED = ("GPKG", "ESRI Shapefile", "FlatGeobuf", "OpenFileGDB", "SQLite", "MapInfo File")
_CONTROL = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")


@contextmanager
def _gdal(path: InputPath, problem: str) -> Iterator[ModuleType]:
    """Yield pyogrio. It loads pandas where there is one, so a command without shapes spares it."""
    import pyogrio

    try:
        with warnings.catch_warnings(action="ignore"):  # unclosed rings and such are mended later
            yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        if "database is locked" in str(error):
            raise FileBusy(path) from None
        raise InputError(f"{path}: {problem} ({first_line(error)})") from None
    except UnicodeError:
        raise InputError(
            f"{path}: its text is not in the expected code page; name that with `encoding:`, "
            "or with init --encoding"
        ) from None


def _sources(path: InputPath) -> dict[str, str | None]:
    """Return, for each layer that has shapes, the name under which GDAL opens it.

    A table of points has None, as GDAL knows few of the ways in which those are saved.
    """
    if path.suffix.lower() not in TABLE_SUFFIXES or not path.is_file():
        return _gdal_sources(path)
    with suppress(InputError):
        if found := _gdal_sources(path):  # it has a column of WKT
            return found
    return {"points": None}


def _gdal_sources(path: InputPath) -> dict[str, str | None]:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > limits.VECTOR_BYTES:
        raise InputError(f"{path}: beyond the limit of 4 GiB for vector labels; split it")
    recover_if_interrupted(path)
    names = [str(native_path(path))]
    if path.suffix.lower() in (".zip", ".kmz"):
        members = [re.sub(r"(?i)(?<=\.gdb)/.*", "", name) for name in archive_members(path)]
        inside = [m for m in members if m.lower().endswith((*VECTOR_SUFFIXES, ".gpkg"))]
        names = [f"/vsizip/{{{names[0]}}}/{member}" for member in dict.fromkeys(inside)]
    with _gdal(path, "not a vector file that opens") as pyogrio:
        return {
            str(layer): name
            for name in names
            for layer, geometry in pyogrio.list_layers(name)
            if geometry
        }


def layer_names(path: InputPath) -> list[str]:
    return list(_sources(path))


def holds_shapes(path: InputPath) -> bool:
    """Whether a file is meant as shapes: by a usual extension, or else as GDAL opens it."""
    suffix = path.suffix.lower()
    if suffix in VECTOR_SUFFIXES + RASTER_SUFFIXES:
        return suffix in VECTOR_SUFFIXES
    if suffix in (".xml", ".txt"):  # which an ASCII grid may have too
        return path.is_file() and ((suffix == ".txt" and is_yolo(path)) or not is_raster(path))
    with suppress(InputError):
        if _sources(path):
            return True
    return suffix in (".gpkg", ".zip") and not is_raster(path)  # damaged, as reading it will say


def plain_text(value: object) -> str | None:
    """Return an attribute's value as one line of text."""
    if isinstance(value, float):
        return None if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return None if value is None else _CONTROL.sub(" ", str(value)).strip()


@lru_cache(4096)
def recoded(text: str) -> str:
    """Decode anew what GDAL read as Latin-1, as it does where a file states no code page."""
    with suppress(UnicodeError):
        return text if text.isascii() else decode(text.encode("latin-1"))[0] or text
    return text


@dataclass(frozen=True)
class Features:
    """Shapes, None where missing or unreadable, and for each the text of one field."""

    shapes: np.ndarray
    values: list[str | None]
    notes: list[Finding]
    ids: np.ndarray | None = None  # as a GIS shows them, or their lines in a table


class Layer:
    """One layer of a vector file, which must be named if there are several."""

    def __init__(
        self, path: InputPath, name: str | None = None, encoding: str | None = None
    ) -> None:
        sources = _sources(path)
        if name is None and len(sources) != 1:
            raise InputError(f"{path}: has the layers {listing(sources)}; pick one with `layer:`")
        if name is not None and name not in sources:
            raise InputError(f"{path}: {unknown('layer', name, sources)}")
        try:
            self._encoding = encoding and codecs.lookup(encoding) and encoding
        except LookupError:
            raise InputError(f"{path}: '{encoding}' is no code page; try gbk or cp1252") from None
        self.path, self.name = path, name or next(iter(sources))
        self._table: PointTable | None = None
        self._source: str | bytes | None = sources[self.name]
        if self._source is None:
            self._table = read_point_table(path, self._encoding)
            self._source, self._encoding = self._table.geojson, None
        with _gdal(path, "not a vector file that opens") as pyogrio:
            self._info = pyogrio.read_info(self._source, self.name, encoding=self._encoding)
        self.crs = CRS.from_user_input(self._info["crs"]) if self._info["crs"] else None
        if self._table and not (self._table.says_degrees and self._table.could_be_degrees):
            self.crs = None
        self.driver: str = self._info["driver"]
        self.geometry: str = self._info["geometry_type"]
        # Old formats may not state their code page, or state Latin-1 whatever they hold.
        self._guessed = encoding is None and self.driver in ("ESRI Shapefile", "MapInfo File")
        self._whole: dict[str | None, tuple[Features, shapely.STRtree]] = {}
        self._fields = {self._decoded(str(own)): str(own) for own in self._info["fields"]}

    @property
    def fields(self) -> list[str]:
        return list(self._fields)

    @cached_property
    def count(self) -> int:
        known = int(self._info["features"])
        return known if known >= 0 else len(self.read().shapes)

    @property
    def is_empty(self) -> bool:
        return self.count == 0

    def crs_on(self, grid: Grid) -> CRS | None:
        """A table's x and y are the image's, unless they miss it and could be degrees."""
        if self.crs or not (self._table and self._table.could_be_degrees and grid.ground_crs):
            return self.crs
        on_image = shapely.contains_xy(shapely.box(*grid.bounds()), self._table.points or [(0, 0)])
        return None if grid.placed and on_image.any() else LON_LAT

    def _decoded(self, text: str) -> str:
        return recoded(text) if self._guessed else text

    def read(self, field: str | None = None, bbox: tuple[float, ...] | None = None) -> Features:
        """Read the features that meet `bbox`, in the order in which they were drawn."""
        if bbox is None or self.driver in _INDEXED:
            return self._read(field, bbox)
        # GDAL would parse a text file whole for each tile that shares it.
        if field not in self._whole:
            whole = self._read(field, None)
            self._whole[field] = whole, shapely.STRtree(whole.shapes)
        whole, tree = self._whole[field]
        near = np.sort(tree.query(shapely.box(*bbox)))
        values, ids = [whole.values[index] for index in near], whole.ids
        return Features(whole.shapes[near], values, whole.notes, None if ids is None else ids[near])

    def _read(self, field: str | None, bbox: tuple[float, ...] | None) -> Features:
        column = self._fields.get(field or "", field)
        if field is not None and column not in self._fields.values() and not self.is_empty:
            raise InputError(f"{self.path}: {unknown('field', field, self.fields)}")
        with _gdal(self.path, "truncated or damaged") as pyogrio:
            _, ids, wkb, columns = pyogrio.raw.read(
                self._source,
                self.name,
                encoding=self._encoding,
                columns=[column] if column else [],
                bbox=bbox,
                force_2d=True,
                return_fids=True,
            )
        # A spatial index returns its features in an order of its own.
        order = np.argsort(ids) if self.driver in _INDEXED else np.arange(len(ids))
        raw = columns[0][order].tolist() if len(columns) else [None] * len(wkb)
        values = [self._decoded(value) if isinstance(value, str) else value for value in raw]
        pairs = ((str(a), str(b)) for a, b in zip(raw, values, strict=True))
        unsure = [b for a, b in pairs if a.encode("latin-1", "replace") != b.encode()]
        notes = list(self._table.notes) if self._table else []
        if unsure and self._guessed and self._info["encoding"] != "UTF-8":
            notes.append(
                Finding(
                    "code-page",
                    "does not state its code page, so it is read as Windows-1252; "
                    f"if {unsure[0]!r} is garbled, name the encoding with init --encoding (such "
                    "as gbk or cp1251), or with `encoding:` on the label",
                    file=self.path,
                )
            )
        shapes = shapely.from_wkb(wkb[order], on_invalid="fix")
        return Features(shapes, [plain_text(value) for value in values], notes, ids[order])


def open_layer(path: InputPath, name: str | None = None, encoding: str | None = None) -> Layer:
    """Return a layer that is kept for the next scenes, as long as its files stay the same."""
    return _kept_layer(path, name, encoding, tuple(file_stamps([path])) if path.exists() else ())


@lru_cache(4)
def _kept_layer(path: InputPath, name: str | None, encoding: str | None, _stamps: object) -> Layer:
    return Layer(path, name, encoding)
