"""Adding, cutting, removing and renaming the shapes of the file, and undoing that."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.app.brush import is_same, overlaps, shared, with_hairlines
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.sample_file import FileEdit, SampleFile
from rsseg_tf.raster.class_names import folded
from rsseg_tf.vector.shapes.annotations import Annotations, Key
from rsseg_tf.vector.shapes.layers import plain_text
from rsseg_tf.vector.shapes.roles import CLASS_FIELD, Role, role_of
from rsseg_tf.vector.writing.feature_rows import Change, Row

UNDONE = 500  # edits that can be undone
SAME_OBJECT, SAME_OUTLINE = 0.5, 0.9  # of the smaller of two shapes, and of the larger


class Drawing(NamedTuple):
    """A spot without a class erases."""

    shape: shapely.Geometry
    name: str | None
    role: Role = Role.SPOT


class StrokeEdit(NamedTuple):
    changes: list[Change]
    overlapped: set[Key]  # the samples of other classes that its shapes overlapped before it


class Strokes:
    """An edit is on disk when its method returns. One that raises has changed nothing."""

    def __init__(self, file: SampleFile) -> None:
        self._file, self._edits = file, OrderedDict[str, StrokeEdit]()

    def draw(self, edit: str, drawings: Sequence[Drawing], hairline: float) -> bool:
        """Return whether that changed anything."""
        with self._file.turn:
            with self._file.editing({own.role for own in drawings}) as file:
                for drawing in drawings:
                    self._draw(file, drawing, hairline)
                done = StrokeEdit(file.changes, self._overlapped(file, file.changes))
            return bool(done.changes) and self._remember(edit, done)

    def _draw(self, file: FileEdit, new: Drawing, hairline: float) -> None:
        met = dict(_meeting(file.before.annotations, new.shape))
        is_object = new.role is not Role.SPOT and file.before.has_objects(new.name)
        if new.role is Role.ACCEPTED and any(_is_same_object(new, own) for own in met.values()):
            return  # another tab has outlined it
        is_new = new.name is not None or new.role is Role.FINISHED
        for (layer, key), old in met.items():
            is_alike = folded(old.name or "") == folded(new.name or "")
            if is_alike and old.role is new.role and is_same(old.shape, new.shape):
                is_new = False  # an edit may come again after a restart
            elif not new.role.is_sample or not (row := (table := file.tables(layer)).row(key)):
                continue
            elif _withdraws(new, old) or (is_object and _is_same_object(new, old)):
                file.changes.append(table.replace(row, None))
            elif _are_rivals(new, old):
                away = with_hairlines(new.shape, old.shape, hairline)
                file.changes += table.cut(self._file.to_layer(away, layer), row)
        if is_new and (layer := self._file.layer_for(new.role) or ""):
            shape = self._file.to_layer(new.shape, layer)
            file.changes.append(file.tables(layer).add(shape, {CLASS_FIELD: new.name}))

    def remove(self, edit: str, keys: Sequence[Key]) -> bool:
        """Remove whole shapes of this image. It is a step to undo, even if there are none."""
        with self._file.turn:
            with self._file.editing() as file:
                present = set(file.before.annotations.keys if file.before.annotations else ())
                for layer, key in (own for own in keys if own in present):
                    if row := (table := file.tables(layer)).row(key):
                        file.changes.append(table.replace(row, None))
                done = StrokeEdit(file.changes, self._overlapped(file, file.changes))
            return self._remember(edit, done)

    def undo(self, edit: str, earlier: str) -> bool:
        """Undoing is an edit too: undoing that redoes the first."""
        with self._file.turn:
            if (done := self._edits.get(earlier)) is None:
                if edit in self._edits:
                    return True
                raise Refused("that step can no longer be taken back")
            with self._file.editing() as file:
                last = {(own.layer, own.key): own.after for own in done.changes}
                if any(file.tables(layer).row(key) != row for (layer, key), row in last.items()):
                    raise Refused(
                        "that stroke was changed since, in another tab or program, so it stays "
                        "as it is"
                    )
                if not self._overlapped(file, done.changes) <= done.overlapped:
                    raise Refused(
                        "that would cover a stroke that was painted since, in another tab or "
                        "program, so all stays as it is"
                    )
                for own in reversed(done.changes):
                    file.changes.append(file.tables(own.layer).replace(own.after, own.before))
                undone = StrokeEdit(file.changes, self._overlapped(file, file.changes))
            del self._edits[earlier]
            return self._remember(edit, undone)

    def _overlapped(self, file: FileEdit, changes: list[Change]) -> set[Key]:
        """Return the other classes' samples that undoing `changes` would cover."""
        found = set[Key]()
        for layer, _, row, _ in (own for own in changes if role_of(own.layer).is_sample):
            if row and (shape := self._file.to_pixels(file.tables(layer).shape(row), layer)):
                back = Drawing(shape, plain_text(row.get(CLASS_FIELD)))
                met = _meeting(file.before.annotations, shape)
                found |= {key for key, other in met if _are_rivals(back, other)}
        return found - {(own.layer, own.key) for own in changes}

    def _remember(self, edit: str, done: StrokeEdit) -> bool:
        self._edits.setdefault(edit, done)
        if len(self._edits) > UNDONE:
            self._edits.popitem(last=False)
        return True

    def rename(self, old: str, new: str, meanwhile: Callable[[], None]) -> None:
        """Also rename the rows that undoing would bring back. `meanwhile` precedes the commit."""

        def renamed(row: Row | None) -> Row | None:
            return row | {CLASS_FIELD: new} if row and _is_class(row.get(CLASS_FIELD), old) else row

        with self._file.turn:
            with self._file.editing() as file:
                for table in (file.tables(layer) for layer in self._file.class_layers):
                    rows = (row for row in table.rows() if renamed(row) != row)
                    file.changes += [table.replace(row, renamed(row)) for row in rows]
                if file.before.has_objects(old):
                    file.mark(old, False)
                    file.mark(new, True)
                meanwhile()
            for done, _ in self._edits.values():
                done[:] = [
                    c._replace(before=renamed(c.before), after=renamed(c.after)) for c in done
                ]


def _meeting(
    annotations: Annotations | None, shape: shapely.Geometry
) -> Iterator[tuple[Key, Drawing]]:
    if own := annotations:
        shapely.prepare(shape)
        for at in np.flatnonzero(shapely.intersects(shape, own.shapes)):
            yield own.keys[at], Drawing(own.shapes[at], own.names[at], own.roles[at])


def _are_rivals(new: Drawing, old: Drawing) -> bool:
    """Whether a sample of another class has some of the same ground."""
    is_other = old.role.is_sample and not _is_class(old.name, new.name)
    return is_other and overlaps(old.shape, new.shape)


def _is_same_object(new: Drawing, old: Drawing) -> bool:
    is_outline = old.role in (Role.OUTLINE, Role.ACCEPTED) and _is_class(old.name, new.name)
    return is_outline and shared(new.shape, old.shape)[1] > SAME_OBJECT


def _withdraws(new: Drawing, old: Drawing) -> bool:
    """A rejection is never cut. It goes if it is erased, or if the user outlines just that."""
    if old.role is not Role.REJECTED or new.name is None:
        return old.role is Role.REJECTED
    is_outline = new.role is not Role.SPOT and _is_class(old.name, new.name)
    return is_outline and shared(new.shape, old.shape)[0] > SAME_OUTLINE


def _is_class(value: object, name: str | None) -> bool:
    return name is not None and folded(plain_text(value) or "") == folded(name)
