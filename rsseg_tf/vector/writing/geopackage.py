"""Our layers in a GeoPackage that may also hold its user's.

They are written to a file of their own, and then copied over in one SQLite transaction. GDAL
would take several. Renaming a changed copy would lose the edits of a program that has it open.
"""

import hashlib
import re
import sqlite3
import struct
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from rsseg_tf.errors import InputError, listing
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import publish, remove_sidecars
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import POINT_FIELDS, is_ours
from rsseg_tf.vector.shapes.database import is_database, opened, transaction
from rsseg_tf.vector.shapes.layers import layer_names, open_layer

STYLE, STYLES = "classes", "layer_styles"
COMPANIONS = ("-wal", "-shm", "-journal")  # which SQLite applies to the file of their name
# The tables that have rows about a layer, those that others refer to first.
_REGISTERS = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_extensions", "gpkg_ogr_contents")
_REMARKS = ("gpkg_data_columns", "gpkg_metadata_reference")
# QGIS stores its styles with a document type, also one that it saves under our name.
_OUR_STYLE = f"f_table_name = ? COLLATE NOCASE AND styleName = '{STYLE}' AND styleQML LIKE '<qgis%'"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _columns(database: sqlite3.Connection, table: str, schema: str = "main") -> list[str]:
    rows = database.execute("SELECT name FROM pragma_table_info(?, ?)", (table, schema))
    return [name for (name,) in rows]


def own_layer(path: InputPath, points: bool = False) -> str | None:
    """Return the layer that we wrote, if a file has several: of two, the polygons or `points`."""
    if len(names := layer_names(path)) < 2:
        return None
    ours = [name for name in names if is_ours(open_layer(path, name).fields)]
    named = [name for name in ours if name.startswith(layer_name(path))]
    if not (found := named or ours):
        raise InputError(f"{path}: none of its layers ({listing(names)}) is from `predict`")
    return min(found, key=lambda name: ("area" in open_layer(path, name).fields) == points)


def default_style(path: InputPath, layer: str) -> str:
    """Return the QGIS style with which a layer opens, or nothing."""
    if not is_database(path):
        return ""
    query = f"SELECT styleQML FROM {STYLES} WHERE f_table_name = ? ORDER BY useAsDefault DESC"
    with suppress(InputError), opened(path) as database:
        return next((str(style) for (style,) in database.execute(query, (layer,))), "")
    return ""


def _is_free(database: sqlite3.Connection, name: str, fields: list[str]) -> bool:
    """Whether a layer with `fields` may take this name: nothing has it, or its like."""
    query = "SELECT type FROM sqlite_master WHERE name = ? COLLATE NOCASE"
    found, columns = database.execute(query, (name,)).fetchone(), _columns(database, name)
    alike = columns[2:] == fields or (is_ours(columns[2:]) and is_ours(fields))
    return not found or (found == ("table",) and columns[1:2] == ["geom"] and alike)


def layer_name(path: InputPath) -> str:
    """Return the file's name, as far as a GeoPackage and GDAL allow it for a layer."""
    name = re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", path.stem)
    reserved = re.match(r"(?i)gpkg|sqlite_|layer_styles$|ogr_empty_table$|[!-/:-@[-^`{-~]", name)
    return f"layer_{name}" if reserved else name


def points_layer_name(path: InputPath) -> str:
    """Return the name of the layer of points that comes beside one of polygons."""
    return f"{layer_name(path)}_points"


def layer_for(target: Path, fields: list[str], wanted: str | None = None) -> str:
    """Return the name of our layer in `target`. No layer of the user's there has that name."""
    usual = wanted or layer_name(target)
    if not is_database(target):
        return usual
    with opened(target) as database:
        if not _columns(database, "gpkg_contents"):
            raise InputError(f"{target}: is a database but no GeoPackage; write to another file")
        names = (f"{usual}_{number}" if number > 1 else usual for number in count(1))
        name = next(name for name in names if _is_free(database, name, fields))
    if name != usual:
        note(f"{target}: its layer '{usual}' is not as we write it, so it stays; ours is '{name}'")
    return name


def layer_digest(path: Path, layer: str) -> str:
    """Return a hash of a layer's fields and features, whatever its style and the other layers."""
    with opened(path) as database:
        digest = hashlib.sha256(repr(columns := _columns(database, layer)).encode())
        for row in database.execute(f"SELECT * FROM {quoted(layer)} ORDER BY 1") if columns else ():
            for value in row:  # a geometry begins with the number that its CRS has in this file
                digest.update(value[8:] if isinstance(value, bytes) else repr(value).encode())
    return digest.hexdigest()[:32]


def describe(path: Path, layer: str, description: str) -> None:
    with opened(path) as database:
        query = "UPDATE gpkg_contents SET description = ? WHERE table_name = ?"
        database.execute(query, (description, layer))


def publish_layers(draft: Path, target: Path, layers: Mapping[str, list[str]]) -> None:
    """Bring the layers of `draft`, given with their fields, and their styles into `target`.

    Only layers like them are replaced, and all else there stays as it is.
    """
    with _replacing(draft, target, layers):
        pass


def replacing_layer(draft: Path, target: Path, layer: str) -> AbstractContextManager[None]:
    """Publish a layer if the block succeeds. All that another program can hinder comes first."""
    return _replacing(draft, target, {layer: None})


@contextmanager
def _replacing(draft: Path, target: Path, layers: Mapping[str, list[str] | None]) -> Iterator[None]:
    if not is_database(target):
        yield
        remove_sidecars(target, COMPANIONS)
        publish(draft, target)
        return
    with opened(target) as database:
        database.create_function("in_crs", 2, _in_crs)
        database.execute("ATTACH ? AS draft", (draft.absolute().as_uri(),))
        database.execute("PRAGMA draft.journal_mode = OFF")  # so the commit is of one file
        with transaction(database):
            if any(is_ours(fields or []) for fields in layers.values()):
                _drop_earlier_points(database, points_layer_name(target))
            for layer, fields in layers.items():
                if fields is not None and not _is_free(database, layer, fields):
                    raise InputError(
                        f"{target}: got a layer '{layer}' meanwhile; repeat the command"
                    )
                _drop(database, layer)
                _copy_table(database, layer, _copy_crs(database, layer))
                if _columns(database, STYLES, "draft"):
                    _copy_style(database, layer)
            yield


def _drop_earlier_points(database: sqlite3.Connection, layer: str) -> None:
    """The points of the result that is replaced would pass for the new one's."""
    if tuple(_columns(database, layer)[2:]) == POINT_FIELDS:
        _drop(database, layer)
        if _columns(database, STYLES):
            database.execute(f"DELETE FROM main.{STYLES} WHERE {_OUR_STYLE}", (layer,))


def _drop(database: sqlite3.Connection, layer: str) -> None:
    for table in (*(f"rtree_{layer}_{own}" for own in _columns(database, layer)), layer):
        database.execute(f"DROP TABLE IF EXISTS main.{quoted(table)}")
    for table in (table for table in _REGISTERS + _REMARKS if _columns(database, table)):
        database.execute(f"DELETE FROM main.{table} WHERE table_name = ? COLLATE NOCASE", (layer,))


def rows_of(database: sqlite3.Connection, query: str, *values: object) -> list[dict[str, Any]]:
    cursor = database.execute(query, values)
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor]


def _insert(database: sqlite3.Connection, table: str, row: dict[str, Any]) -> None:
    """Insert what the table has columns for, as each program makes it a little differently."""
    known = {name.lower() for name in _columns(database, table)}
    row = {name: value for name, value in row.items() if name.lower() in known}
    names, marks = ", ".join(map(quoted, row)), ", ".join("?" * len(row))
    database.execute(f"INSERT INTO main.{table} ({names}) VALUES ({marks})", list(row.values()))


def _create(database: sqlite3.Connection, table: str, kind: str = "table") -> None:
    query = "SELECT sql FROM draft.sqlite_master WHERE tbl_name = ? AND type = ?"
    for (statement,) in database.execute(query, (table, kind)).fetchall():
        database.execute(statement)


def _copy_crs(database: sqlite3.Connection, layer: str) -> int:
    """Return the number of the layer's CRS in the target. One without a code has any free one."""
    query = "SELECT s.* FROM draft.gpkg_spatial_ref_sys s JOIN draft.gpkg_contents USING (srs_id)"
    (own,) = rows_of(database, f"{query} WHERE table_name = ?", layer)
    known = {
        row["srs_id"]: row for row in rows_of(database, "SELECT * FROM main.gpkg_spatial_ref_sys")
    }
    keys = ["organization", "organization_coordsys_id"]
    keys = ["definition"] if own["organization"].upper() == "NONE" else keys
    for number in sorted(known, key=lambda number: number != own["srs_id"]):
        if all(str(known[number][key]).upper() == str(own[key]).upper() for key in keys):
            return int(number)
    number = max(100_000, *known) + 1 if own["srs_id"] in known else own["srs_id"]
    row = {"definition_12_063": "undefined"} | own | {"srs_id": number}
    _insert(database, "gpkg_spatial_ref_sys", row)
    return int(number)


def _in_crs(shape: bytes, crs: int) -> bytes:
    """A geometry has the number of its CRS in its header, in the byte order that its flags say."""
    return shape[:4] + struct.pack("<i" if shape[3] & 1 else ">i", crs) + shape[8:]


def _copy_table(database: sqlite3.Connection, table: str, crs: int | None = None) -> None:
    for own in (table, f"rtree_{table}_geom"):
        if columns := _columns(database, own, "draft"):
            _create(database, own)
            values = ", ".join(
                f"in_crs(geom, {crs})" if c == "geom" else quoted(c) for c in columns
            )
            name = quoted(own)
            database.execute(f"INSERT INTO main.{name} SELECT {values} FROM draft.{name}")
    for register in _REGISTERS:
        if not _columns(database, register):
            _create(database, register)
        for row in rows_of(database, f"SELECT * FROM draft.{register} WHERE table_name = ?", table):
            taken = "SELECT 1 FROM main.gpkg_contents WHERE identifier = ?"
            row |= {"identifier": None} if rows_of(database, taken, table) else {}
            _insert(database, register, row if crs is None else row | {"srs_id": crs})
    _create(database, table, "trigger")  # last, as they call functions that only GDAL has


def _copy_style(database: sqlite3.Connection, layer: str) -> None:
    """A style that the user saved for our layer stays, and stays the default if it is that."""
    if not _columns(database, STYLES):
        _copy_table(database, STYLES)
        return
    database.execute(f"DELETE FROM main.{STYLES} WHERE {_OUR_STYLE}", (layer,))
    query = f"SELECT 1 FROM main.{STYLES} WHERE f_table_name = ? COLLATE NOCASE AND useAsDefault"
    for row in rows_of(database, f"SELECT * FROM draft.{STYLES} WHERE f_table_name = ?", layer):
        del row["fid"]
        _insert(database, STYLES, row | {"useAsDefault": not rows_of(database, query, layer)})


def restyle(database: sqlite3.Connection, layer: str, style: str) -> None:
    """Replace our own style of a layer."""
    if _columns(database, STYLES):
        database.execute(f"UPDATE {STYLES} SET styleQML = ? WHERE {_OUR_STYLE}", (style, layer))
