"""Marking a class as single objects, in a GeoPackage of samples."""

from rsseg_tf.raster.class_names import folded
from rsseg_tf.vector.shapes.layers import plain_text
from rsseg_tf.vector.shapes.roles import CLASS_FIELD, OBJECT_CLASSES
from rsseg_tf.vector.writing.feature_rows import Tables


def mark_objects(tables: Tables, name: str, is_marked: bool) -> None:
    run, key = tables.database.execute, "fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
    query = "SELECT 1 FROM gpkg_contents WHERE table_name = ? COLLATE NOCASE"
    if not run(query, (OBJECT_CLASSES,)).fetchone():
        if not is_marked:
            return
        run(f"CREATE TABLE {OBJECT_CLASSES} ({key}, {CLASS_FIELD} TEXT)")
        entry = "INSERT INTO gpkg_contents (table_name, data_type) VALUES (?, 'attributes')"
        run(entry, (OBJECT_CLASSES,))
    for row, own in run(f"SELECT rowid, {CLASS_FIELD} FROM {OBJECT_CLASSES}").fetchall():
        if folded(plain_text(own) or "") == folded(name):
            run(f"DELETE FROM {OBJECT_CLASSES} WHERE rowid = ?", (row,))
    if is_marked:
        run(f"INSERT INTO {OBJECT_CLASSES} ({CLASS_FIELD}) VALUES (?)", (name,))
