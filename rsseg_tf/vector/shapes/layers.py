"""Reading shapes from any file that GDAL opens."""

import codecs
import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES, archive_members, is_raster
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import code_page_findings, decode
from rsseg_tf.vector.shapes.database import recover_if_interrupted
from rsseg_tf.vector.shapes.ogr import NAME_THE_ENCODING, ogr
from rsseg_tf.vector.shapes.sheets import TEXT_SUFFIXES, WORKBOOKS
from rsseg_tf.vector.shapes.tables import Placement, Table, text_table, workbook_tables
from rsseg_tf.vector.shapes.yolo import is_yolo

VECTOR_SUFFIXES = (
    ".geojson", ".json", ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gdb", ".tab", ".gpx",
)  # fmt: skip
SURVEYED = 100_000  # features, by which the fields of a layer are judged
_INDEXED = ("GPKG", "ESRI Shapefile", "FlatGeobuf", "OpenFileGDB", "SQLite", "MapInfo File")
_CONTROL = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")


def _stamps(path: InputPath) -> object:
    return tuple(file_stamps([path])) if path.exists() else ()


@lru_cache(2)
def _kept_sheets(path: InputPath, _stamps: object) -> dict[str, Table]:
    return workbook_tables(path)


def _sources(path: InputPath) -> dict[str, str | None]:
    """Return, for each layer that has shapes, the name under which GDAL opens it.

    A table has None, as its shapes depend on the image.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.suffix.lower() in WORKBOOKS:
        return dict.fromkeys(_kept_sheets(path, _stamps(path)))
    if path.suffix.lower() not in TEXT_SUFFIXES or not path.is_file():
        return _gdal_sources(path)
    is_large = path.stat().st_size > limits.TABLE_BYTES  # of which GDAL reads a column of WKT
    return {**(_gdal_sources(path) if is_large else {})} or {"points": None}


def _gdal_sources(path: InputPath) -> dict[str, str | None]:
    if path.stat().st_size > limits.VECTOR_BYTES:
        raise InputError(f"{path}: beyond the limit of 4 GiB for vector labels; split it")
    recover_if_interrupted(path)
    names = [str(native_path(path))]
    if path.suffix.lower() in (".zip", ".kmz"):
        members = [re.sub(r"(?i)(?<=\.gdb)/.*", "", name) for name in archive_members(path)]
        inside = [m for m in members if m.lower().endswith((*VECTOR_SUFFIXES, ".gpkg"))]
        names = [f"/vsizip/{{{names[0]}}}/{member}" for member in dict.fromkeys(inside)]
    with ogr(path) as pyogrio:
        return {
            str(layer): name
            for name in names
            for layer, geometry in pyogrio.list_layers(name)
            # These two repeat the vertices of a GPX file's lines.
            if geometry and not (name[-4:].lower() == ".gpx" and layer.endswith("_points"))
        }


def layer_names(path: InputPath) -> list[str]:
    return list(_sources(path))


def holds_shapes(path: InputPath) -> bool:
    """Whether a file is meant as shapes: by a usual extension, or else as GDAL opens it."""
    suffix = path.suffix.lower()
    if suffix in VECTOR_SUFFIXES + RASTER_SUFFIXES:
        return suffix in VECTOR_SUFFIXES
    if suffix in (".xml", ".txt"):  # which an ASCII grid may have too
        return (suffix == ".txt" and is_yolo(path)) or (path.is_file() and not is_raster(path))
    if suffix in WORKBOOKS:
        return True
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

    def at(self, rows: np.ndarray) -> "Features":
        values, ids = [self.values[row] for row in rows.tolist()], self.ids
        return Features(self.shapes[rows], values, self.notes, None if ids is None else ids[rows])

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    @cached_property
    def by_name(self) -> dict[str, dict[tuple[str, ...], list[int]]]:
        """Where the values are paths of images: the rows of each name, by its folders."""
        rows: dict[str, dict[tuple[str, ...], list[int]]] = {}
        parts = {value: name_parts(value or "") for value in set(self.values)}
        for row, own in enumerate(parts[value] for value in self.values):
            rows.setdefault(own[-1], {}).setdefault(own[:-1], []).append(row)
        return rows


def shared_ending(first: Sequence[str], second: Sequence[str]) -> int:
    """Return how many of their last parts two paths share."""
    pairs = list(zip(first[::-1], second[::-1], strict=False))
    return next((n for n, (a, b) in enumerate(pairs) if a != b), len(pairs))


def name_parts(image: str) -> tuple[str, ...]:
    """Return the folders and the name of an image, without its extension."""
    stem, dot, suffix = image.rpartition(".")
    return tuple(re.split(r"[/\\]", stem if dot + suffix.lower() in RASTER_SUFFIXES else image))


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
        self._source, self._table = sources[self.name], None
        self._whole: dict[str | None, Features] = {}
        if self._source is None:
            is_text = path.suffix.lower() in TEXT_SUFFIXES
            sheets = {} if is_text else _kept_sheets(path, _stamps(path))
            self._table = sheets.get(self.name) or text_table(path, self._encoding)
            self.driver, self.geometry, self._guessed = "table", "Unknown", self._table.is_guess
            self._info: dict[str, Any] = {"features": len(self._table.lines)}
            self._place(self._table, self._table.plain)
            return
        with ogr(path) as pyogrio:
            info = pyogrio.read_info(self._source, self.name, encoding=self._encoding)
        self._info, self.driver, self.geometry = info, info["driver"], info["geometry_type"]
        self.crs = CRS.from_user_input(info["crs"]) if info["crs"] else None
        # Old formats may not state their code page, or state Latin-1 whatever they hold.
        self._guessed = encoding is None and self.driver in ("ESRI Shapefile", "MapInfo File")
        prefix = "ogr_" if self.driver == "GPX" else ""  # of the fields that GDAL has added
        self._fields = {self._decoded(own).removeprefix(prefix): own for own in info["fields"]}

    def _place(self, table: Table, placement: Placement) -> None:
        self._placement, self._cells = placement, table.columns(placement)
        self._is_plain = placement.columns == table.plain.columns and not placement.notes
        self.crs, self._fields = placement.crs, {name: name for name in self._cells}

    def on(self, grid: Grid) -> "Layer":
        """Return the layer as it lies on an image, which decides a table's coordinates."""
        if self._table is None:
            return self
        placed = copy.copy(self)
        placed._place(self._table, self._table.placement_on(grid))
        if not placed._is_plain:
            placed._whole = {}
        return placed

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

    def _decoded(self, text: str) -> str:
        return recoded(text) if self._guessed else text

    def _texts(self, raw: Iterable[object]) -> list[str | None]:
        return [plain_text(self._decoded(own) if isinstance(own, str) else own) for own in raw]

    def _attributes(self, most: int | None = None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        with ogr(self.path, "truncated or damaged") as pyogrio:
            found, ids, _, columns = pyogrio.raw.read(
                self._source,
                self.name,
                encoding=self._encoding,
                read_geometry=False,
                max_features=most,
                return_fids=True,
                datetime_as_string=True,
            )
        read = dict(zip(found["fields"], columns, strict=True))
        return ids, {name: read[own] for name, own in self._fields.items() if own in read}

    @cached_property
    def _surveyed(self) -> dict[str, list[str | None]]:
        return {n: self._texts(own.tolist()) for n, own in self._attributes(SURVEYED)[1].items()}

    def columns(self) -> dict[str, list[str | None]]:
        """Return the text of each field, in the first `SURVEYED` features."""
        if self._table:
            return {name: list(own[:SURVEYED]) for name, own in self._cells.items()}
        return self._surveyed if self._fields else {}

    def read(self, field: str | None = None, bbox: tuple[float, ...] | None = None) -> Features:
        """Read the features that meet `bbox`, in the order in which they were drawn."""
        if field is not None and field not in self._fields and not self.is_empty:
            raise InputError(f"{self.path}: {unknown('field', field, self.fields)}")
        if self._table and (bbox is None or not self._is_plain):
            return self._rows(self._table, field, bbox)
        if bbox is None or self.driver in _INDEXED:
            return self._read(field, bbox)
        # GDAL would parse a text file whole for each tile that shares it.
        whole = self.whole(field)
        return whole.at(np.sort(whole.tree.query(shapely.box(*bbox))))

    def attributes(self) -> dict[str, np.ndarray]:
        """Return each field's values in their own type, in the order of `read`. Dates are text."""
        if self._table:
            return {n: np.array([c or None for c in own], object) for n, own in self._cells.items()}
        ids, read = self._attributes()
        order = np.argsort(ids) if self.driver in _INDEXED else np.arange(len(ids))
        decode = np.frompyfunc(lambda v: self._decoded(v) if isinstance(v, str) else v, 1, 1)
        return {n: (decode(own) if own.dtype == object else own)[order] for n, own in read.items()}

    def batches(self, field: str | None, size: int) -> Iterator[Features]:
        """Read all features: `size` at a time, from the formats that can seek to one."""
        if self.driver not in ("GPKG", "ESRI Shapefile", "FlatGeobuf"):
            yield self.read(field)
            return
        for start in range(0, self.count, size):
            yield self._read(field, None, skip_features=start, max_features=size)

    def whole(self, field: str | None = None) -> Features:
        """Read all features, and keep them."""
        if field not in self._whole:
            self._whole[field] = self.read(field)
        return self._whole[field]

    def read_for(self, image: str, image_field: str, field: str | None = None) -> Features:
        """Read the features whose `image_field` names the image at the path `image`."""
        return self.whole(field).at(self.rows_for(image, image_field))

    def rows_for(self, image: str, image_field: str) -> np.ndarray:
        """Of several images of one name, a row means the one whose folders agree the longest."""
        *folders, name = name_parts(image)
        found = self.whole(image_field).by_name.get(name, {})
        shared = {own: shared_ending(own, folders) for own in found}
        best = [found[own] for own in found if shared[own] == max(shared.values())]
        return np.sort(np.concatenate([np.empty(0, int), *best]))

    def _rows(self, table: Table, field: str | None, bbox: tuple[float, ...] | None) -> Features:
        shapes, cells = table.shapes(self._placement.columns), self._cells.get(field or "")
        near = np.arange(len(shapes))
        near = near[shapely.intersects(shapes, shapely.box(*bbox))] if bbox else near
        plain = cache(plain_text)
        values = [plain(cells[index]) if cells else None for index in near.tolist()]
        guessed = filter(None, values if self._guessed else ())
        notes = self._placement.notes + code_page_findings(guessed, self.path, NAME_THE_ENCODING)
        return Features(shapes[near], values, notes, table.lines[near])

    def _read(self, field: str | None, bbox: tuple[float, ...] | None, **rows: int) -> Features:
        column = self._fields.get(field or "")
        with ogr(self.path, "truncated or damaged") as pyogrio:
            _, ids, wkb, columns = pyogrio.raw.read(
                self._source,
                self.name,
                encoding=self._encoding,
                columns=[column] if column else [],
                bbox=bbox,
                force_2d=True,
                return_fids=True,
                **rows,
            )
        # A spatial index returns its features in an order of its own.
        order = np.argsort(ids) if self.driver in _INDEXED else np.arange(len(ids))
        raw = columns[0][order].tolist() if len(columns) else [None] * len(wkb)
        is_guess = self._guessed and self._info["encoding"] != "UTF-8"
        texts = dict.fromkeys(own for own in raw if is_guess and isinstance(own, str))
        western = (
            recoded(t) for t in texts if t.encode("latin-1", "replace") != recoded(t).encode()
        )
        notes = code_page_findings(western, self.path, NAME_THE_ENCODING)
        shapes = shapely.from_wkb(wkb[order], on_invalid="fix")
        return Features(shapes, self._texts(raw), notes, ids[order])


def open_layer(path: InputPath, name: str | None = None, encoding: str | None = None) -> Layer:
    """Return a layer that is kept for the next scenes, as long as its files stay the same."""
    return _kept_layer(path, name, encoding, _stamps(path))


@lru_cache(4)
def _kept_layer(path: InputPath, name: str | None, encoding: str | None, _stamps: object) -> Layer:
    return Layer(path, name, encoding)
