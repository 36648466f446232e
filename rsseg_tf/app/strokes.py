"""Painting, erasing and renaming the samples, and undoing that."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.app.brush import is_same, overlaps, with_hairlines
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.sample_file import FIELD, SampleFile
from rsseg_tf.raster.class_names import folded
from rsseg_tf.vector.shapes.annotations import Annotations, Key
from rsseg_tf.vector.shapes.layers import plain_text
from rsseg_tf.vector.writing.feature_rows import Change, Row, Tables

UNDONE = 500  # edits that can be undone


class StrokeEdit(NamedTuple):
    changes: list[Change]
    overlapped: set[Key]  # the samples of other classes that its shapes overlapped before it


class Strokes:
    """An edit is on disk when its method returns. One that raises has changed nothing."""

    def __init__(self, file: SampleFile) -> None:
        self._file, self._edits = file, OrderedDict[str, StrokeEdit]()

    def paint(self, edit: str, shape: shapely.Geometry, name: str | None, hairline: float) -> bool:
        """Give the pixels of `shape` a class, or none. Return whether that changed anything."""
        file, is_new = self._file, name is not None
        with file.turn:
            with file.editing() as (tables, annotations, changes):
                for (layer, key), under, other in _meeting(annotations, shape):
                    if _is_class(other, name):  # a stroke may come again after a restart
                        is_new &= not is_same(under, shape)
                    elif overlaps(under, shape) and (row := tables(layer).row(key)):
                        away = file.to_layer(with_hairlines(shape, under, hairline), layer)
                        changes += tables(layer).cut(away, row)
                if is_new and (own := file.stroke_layer):
                    changes.append(tables(own).add(file.to_layer(shape, own), {FIELD: name}))
                done = StrokeEdit(changes, self._overlapped(tables, annotations, changes))
            return self._remember(edit, done)

    def undo(self, edit: str, earlier: str) -> bool:
        """Undoing is an edit too: undoing that redoes the first."""
        with self._file.turn:
            if (done := self._edits.get(earlier)) is None:
                raise Refused("that step can no longer be taken back")
            with self._file.editing() as (tables, annotations, changes):
                if any(tables(own.layer).row(own.key) != own.after for own in done.changes):
                    raise Refused(
                        "that stroke was changed since, in another tab or program, so it stays "
                        "as it is"
                    )
                if not self._overlapped(tables, annotations, done.changes) <= done.overlapped:
                    raise Refused(
                        "that would cover a stroke that was painted since, in another tab or "
                        "program, so all stays as it is"
                    )
                for own in reversed(done.changes):
                    changes.append(tables(own.layer).replace(own.after, own.before))
                undone = StrokeEdit(changes, self._overlapped(tables, annotations, changes))
            del self._edits[earlier]
            return self._remember(edit, undone)

    def _overlapped(
        self, tables: Tables, annotations: Annotations | None, changes: list[Change]
    ) -> set[Key]:
        """Return the other classes' samples that undoing `changes` would cover."""
        found = set()
        for layer, _, row, _ in changes:
            if row and (shape := self._file.to_pixels(tables(layer).shape(row), layer)):
                for key, other, name in _meeting(annotations, shape):
                    if not _is_class(row[FIELD], name) and overlaps(shape, other):
                        found.add(key)
        return found - {(own.layer, own.key) for own in changes}

    def _remember(self, edit: str, done: StrokeEdit) -> bool:
        if done.changes:
            self._edits[edit] = done
        if len(self._edits) > UNDONE:
            self._edits.popitem(last=False)
        return bool(done.changes)

    def rename(self, old: str, new: str, meanwhile: Callable[[], None]) -> None:
        """Also rename the rows that undoing would bring back. `meanwhile` precedes the commit."""

        def renamed(row: Row | None) -> Row | None:
            return row | {FIELD: new} if row and _is_class(row[FIELD], old) else row

        with self._file.turn:
            with self._file.editing() as (tables, _, changes):
                for table in (tables(layer) for layer in self._file.class_layers):
                    rows = (row for row in table.rows() if renamed(row) != row)
                    changes += [table.replace(row, renamed(row)) for row in rows]
                meanwhile()
            for done, _ in self._edits.values():
                done[:] = [
                    c._replace(before=renamed(c.before), after=renamed(c.after)) for c in done
                ]


def _meeting(
    annotations: Annotations | None, shape: shapely.Geometry
) -> Iterator[tuple[Key, shapely.Geometry, str | None]]:
    if annotations:
        shapely.prepare(shape)
        for index in np.flatnonzero(shapely.intersects(shape, annotations.shapes)):
            yield annotations.keys[index], annotations.shapes[index], annotations.names[index]


def _is_class(value: object, name: str | None) -> bool:
    return name is not None and folded(plain_text(value) or "") == folded(name)
