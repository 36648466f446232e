"""Changing single features of a GeoPackage in place, which pyogrio cannot do."""

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.vector.shapes.database import opened, transaction
from rsseg_tf.vector.writing.geopackage import quoted, rows_of

Row = dict[str, Any]
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)  # by the flags in a geometry's header
_IS_EMPTY = 0x10


class Change(NamedTuple):
    """A row that was added has no `before`, and one that was deleted no `after`."""

    layer: str
    key: int
    before: Row | None
    after: Row | None


def _shape(blob: bytes | None) -> shapely.Geometry | None:
    if not blob:
        return None
    return shapely.from_wkb(blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :], on_invalid="ignore")


class Table:
    """One layer, within a transaction."""

    def __init__(self, database: sqlite3.Connection, path: Path, name: str) -> None:
        self._database, self._name, self._table = database, name, quoted(name)
        found = rows_of(database, "SELECT * FROM gpkg_geometry_columns WHERE table_name = ?", name)
        keys = rows_of(database, "SELECT name FROM pragma_table_info(?) WHERE pk", name)
        if not found or not keys:
            raise InputError(f"{path}: has no layer '{name}' that can be edited")
        self._column, self._crs = found[0]["column_name"], found[0]["srs_id"]
        self._kind, self._key = found[0]["geometry_type_name"].upper(), keys[0]["name"]

    def rows(self) -> list[Row]:
        return rows_of(self._database, f"SELECT * FROM {self._table}")

    def row(self, key: int) -> Row | None:
        query = f"SELECT * FROM {self._table} WHERE {quoted(self._key)} = ?"
        return next(iter(rows_of(self._database, query, key)), None)

    def _blob(self, shape: shapely.Geometry) -> bytes:
        if self._kind.startswith("MULTI") and not shape.geom_type.startswith("Multi"):
            shape = getattr(shapely, f"Multi{shape.geom_type}")([shape])
        return b"GP\0\1" + struct.pack("<i", self._crs) + shapely.to_wkb(shape, flavor="iso")

    def shape(self, row: Row) -> shapely.Geometry | None:
        return _shape(row[self._column])

    def add(self, shape: shapely.Geometry, values: Row) -> Change:
        return self.replace(None, values | {self._key: None, self._column: self._blob(shape)})

    def cut(self, away: shapely.Geometry, row: Row) -> list[Change]:
        """Take `away` out of the shape of `row`. A layer of single shapes may gain rows."""
        if (shape := self.shape(row)) is None:
            return []
        parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape) - away))
        like = shapely.get_dimensions(parts) == shapely.get_dimensions(shape)
        parts = list(parts[like & ~shapely.is_empty(parts)])
        if len(parts) > 1 and self._kind not in ("POINT", "LINESTRING", "POLYGON"):
            parts = [getattr(shapely, f"Multi{parts[0].geom_type}")(parts)]
        rest = row | {self._column: self._blob(parts[0])} if parts else None
        return [self.replace(row, rest), *(self.add(part, row) for part in parts[1:])]

    def replace(self, before: Row | None, after: Row | None) -> Change:
        run, where = self._database.execute, f"WHERE {quoted(self._key)} = ?"
        if before:
            run(f"DELETE FROM {self._table} {where}", (before[self._key],))
        if after:
            names, marks = ", ".join(map(quoted, after)), ", ".join("?" * len(after))
            added = run(f"INSERT INTO {self._table} ({names}) VALUES ({marks})", [*after.values()])
            after = self.row(added.lastrowid or 0)
        # Without a stated extent, programs measure it.
        run(
            "UPDATE gpkg_contents SET min_x = NULL, min_y = NULL, max_x = NULL, max_y = NULL, "
            "last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') WHERE table_name = ?",
            (self._name,),
        )
        return Change(self._name, (after or before or {})[self._key], before, after)


class Tables(NamedTuple):
    database: sqlite3.Connection
    path: Path

    def __call__(self, name: str) -> Table:
        return Table(self.database, self.path, name)


@contextmanager
def editing(path: Path, wait: float | None = None) -> Iterator[Tables]:
    """The triggers that keep a layer's spatial index call these functions."""
    with opened(path, wait) as database, transaction(database):
        database.create_function("ST_IsEmpty", 1, lambda blob: bool(blob and blob[3] & _IS_EMPTY))
        for index, name in enumerate(("ST_MinX", "ST_MinY", "ST_MaxX", "ST_MaxY")):
            database.create_function(
                name, 1, lambda blob, at=index: float(shapely.bounds(_shape(blob))[at])
            )
        yield Tables(database, path)
