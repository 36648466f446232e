"""The GeoPackage of the strokes. Others may edit it too, so only single rows are ever changed."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.support.console import note
from rsseg_tf.vector.fields import DRAWN_FROM, is_ours
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer, plain_text
from rsseg_tf.vector.shapes.marks import AREA_LAYER, Marks, mark_sources, read_marks, saved_state
from rsseg_tf.vector.writing.feature_rows import Change, Row, Tables, editing
from rsseg_tf.vector.writing.geopackage import is_database, transaction
from rsseg_tf.vector.writing.layer_file import write_layer

OWN_FILE, LAYER, FIELD = "samples.gpkg", "strokes", "class"
UNDONE = 500  # edits that can be taken back


class Reading(NamedTuple):
    stamp: object
    marks: Marks | None  # if there are any
    problem: str | None


def _filled_layers(path: Path) -> list[Layer]:
    """Return the layers that have shapes, other than areas and our own results."""
    layers = (open_layer(path, name) for name in layer_names(path) if not AREA_LAYER.match(name))
    return [o for o in layers if not (o.is_empty or is_ours(o.fields) or DRAWN_FROM in o.fields)]


def takes_strokes(path: Path) -> bool:
    """Whether strokes can join the file's samples without hiding them from `teach`."""
    if not path.exists():
        if path.suffix.lower() != ".gpkg":
            raise InputError(f"{path}: no such file; the name of a new one must end in .gpkg")
        return True
    if not is_database(path):
        return False
    with transaction(path):  # which completes what a killed program has left in its log
        pass
    if not _filled_layers(path):
        return True
    with suppress(InputError):
        return all(source.field == FIELD for source in mark_sources(path)[0])
    return False


class SampleFile:
    """Any thread may call. They take turns, as GDAL's SQLite and Python's share no locks."""

    def __init__(
        self, path: Path, grid: Grid, image: Path, named: Callable[[list[str]], None]
    ) -> None:
        """`named` is told the names of the classes whenever the file is read."""
        self._named = named
        self.path, self._grid, self._image = path, grid, image
        self.turn, self._reading = threading.RLock(), Reading(None, None, None)
        self._edits, self._numbers = OrderedDict[int, list[Change]](), count(1)

    def begin_with(self, other: Path) -> None:
        """Copy the samples of a file that cannot take strokes, unless there are some already."""
        if self.path.exists():
            note(f"{other}: is not read again; the work goes on in {self.path}")
            return
        marks = read_marks(other, self._grid, self._image)
        self._create(marks.shapes, marks.names, "Unknown")
        note(f"{other}: stays as it is; its samples are copied to {self.path}, with your strokes")

    def _create(self, shapes: np.ndarray, names: Sequence[str | None], kind: str) -> None:
        columns = {FIELD: np.array(names, object)}
        write_layer(self.path, self._grid, self._as_drawn(shapes), columns, "", kind, LAYER)

    @property
    def is_turned(self) -> bool:
        """QGIS shows a picture without coordinates below the x axis, so its strokes go there."""
        marks, grid = self._reading.marks, self._grid
        return marks.is_turned if marks else not (grid.placed or grid.by_control)

    def _as_drawn(self, shapes: np.ndarray) -> np.ndarray:
        return shapely.transform(shapes, lambda xy: xy * (1, -1 if self.is_turned else 1))

    def read(self) -> Reading:
        """Return the same object for as long as the file stays the same."""
        with self.turn:
            if (stamp := saved_state(self.path)) != self._reading.stamp:
                try:
                    has_any = self.path.exists() and bool(_filled_layers(self.path))
                    marks = read_marks(self.path, self._grid, self._image) if has_any else None
                    self._named([name for name in marks.names if name] if marks else [])
                    self._reading = Reading(stamp, marks, None)
                except InputError as error:
                    self._reading = Reading(stamp, None, str(error))
            return self._reading

    def _layers(self) -> list[Layer]:
        """Return the layers that `teach` reads, and last the one for new strokes."""
        self.read()
        names = layer_names(self.path) if self.path.exists() else []
        if not (own := [name for name in names if self._is_for_strokes(name)]):
            self._create(np.empty(0, object), [], "MultiPolygon")
            own = [name for name in layer_names(self.path) if name not in names]
        others = [o for o in _filled_layers(self.path) if FIELD in o.fields and o.name != own[0]]
        return [*others, open_layer(self.path, own[0])]

    def _is_for_strokes(self, name: str) -> bool:
        if not name.startswith(LAYER):
            return False
        layer = open_layer(self.path, name)
        return FIELD in layer.fields and layer.geometry in ("MultiPolygon", "Unknown")

    def _edit(self, change: Callable[[Tables, list[Layer]], list[Change]]) -> list[Change]:
        layers = self._layers()
        with editing(self.path) as tables:
            changes = change(tables, layers)
        self._reading = self._reading._replace(stamp=None)
        return changes

    def paint(self, shape: shapely.Geometry, name: str | None) -> int | None:
        """Give the pixels of `shape` a class, or none. Return the edit's number, if it did any."""

        def change(tables: Tables, layers: list[Layer]) -> list[Change]:
            changes, ground = [], placed(self._as_drawn(np.array([shape])), self._grid)[0]
            for layer in layers:
                table, systems = tables(layer.name), (self._grid.ground_crs, layer.crs)
                own = shapely.transform(ground, lambda xy: reprojected(xy, *systems))  # noqa: B023
                rows = [row for row in table.rows() if not _is_class(row[FIELD], name)]
                changes += table.cut(own, rows)
            return changes + ([table.add(own, {FIELD: name})] if name else [])

        with self.turn:
            return self._remember(self._edit(change))

    def take_back(self, number: int) -> int | None:
        """Undo an edit, which is an edit too: taking that back redoes the first."""

        def change(tables: Tables, _: list[Layer]) -> list[Change]:
            if not all(tables(own.layer).holds(own) for own in done):
                raise InputError(
                    "that stroke was changed since, in another tab or program, so it stays as it is"
                )
            return [tables(own.layer).replace(own.after, own.before) for own in reversed(done)]

        with self.turn:
            if not (done := self._edits.pop(number, [])):
                raise InputError("that step can no longer be taken back")
            return self._remember(self._edit(change))

    def _remember(self, changes: list[Change]) -> int | None:
        if not changes:
            return None
        self._edits[number := next(self._numbers)] = changes
        if len(self._edits) > UNDONE:
            self._edits.popitem(last=False)
        return number

    def rename(self, old: str, new: str) -> None:
        """The rows that undoing would bring back are renamed too."""

        def renamed(row: Row | None) -> Row | None:
            return row | {FIELD: new} if row and _is_class(row[FIELD], old) else row

        def change(tables: Tables, layers: list[Layer]) -> list[Change]:
            rows = ((tables(own.name), row) for own in layers for row in tables(own.name).rows())
            return [t.replace(row, renamed(row)) for t, row in rows if renamed(row) != row]

        with self.turn:
            self._edit(change)
            for changes in self._edits.values():
                changes[:] = [Change(c.layer, renamed(c.before), renamed(c.after)) for c in changes]


def _is_class(value: object, name: str | None) -> bool:
    return name is not None and folded(plain_text(value) or "") == folded(name)
