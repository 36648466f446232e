"""The GeoPackage of the strokes. Others may edit it too, so only single rows are ever changed."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import DRAWN_FROM, is_ours
from rsseg_tf.vector.shapes.annotations import (
    AREA_LAYER,
    Annotations,
    Key,
    OffImage,
    annotation_layers,
    as_drawn,
    read_annotations,
    saved_state,
)
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image
from rsseg_tf.vector.shapes.database import FileBusy, commit_count, is_database, recover
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer, plain_text
from rsseg_tf.vector.writing.feature_rows import Change, Tables, editing
from rsseg_tf.vector.writing.layer_file import write_layer

LAYER, FIELD = "strokes", "class"
WAIT, GLANCE = 2.0, 0.02  # seconds for another program to finish, before an edit and a reading


class SampleState(NamedTuple):
    stamp: tuple[object, int | None] = (None, None)  # the file's dates, and its count of commits
    annotations: Annotations | None = None  # if there are any
    serials: Sequence[int] = ()  # one for each annotation, which is a higher one once it changes
    problem: InputError | None = None

    @property
    def digest(self) -> str:
        return self.annotations.digest if self.annotations else "none"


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
    recover(path)
    if not _filled_layers(path):
        return True
    with suppress(InputError):
        return all(source.field == FIELD for source in annotation_layers(path)[0])
    return False


class SampleFile:
    """Any thread may call. They take turns, as GDAL's SQLite and Python's share no locks.

    It is read whole only when another program has changed it.
    """

    def __init__(
        self, path: Path, grid: Grid, image: InputPath, named: Callable[[Iterable[str]], None]
    ) -> None:
        """`named` is told the names of the classes that are found in the file."""
        self.path, self._grid, self._image, self._named = path, grid, image, named
        self.turn, self._reading, self._serials = threading.RLock(), SampleState(), count(1)
        self._layers: dict[str, Layer] = {}
        self._was_there = path.exists()

    def begin_with(self, other: Path) -> None:
        """Copy the samples of a file that cannot take strokes, unless there are some already."""
        if self.path.exists():
            note(f"{other}: is not read again; the work goes on in {self.path}")
            return
        annotations = read_annotations(other, self._grid, self._image)
        report_findings(annotations.notes)
        self._create(annotations.shapes, annotations.names, "Unknown")
        note(f"{other}: stays as it is; its samples are copied to {self.path}, with your strokes")

    def _create(self, shapes: np.ndarray, names: Sequence[str | None], kind: str) -> None:
        columns = {FIELD: np.array(names, object)}
        write_layer(self.path, self._grid, shapes, columns, "", kind, LAYER)

    def _stamp(self) -> tuple[object, int | None]:
        return saved_state(self.path), commit_count(self.path)

    def read(self) -> SampleState:
        """Return the same object for as long as the file stays the same, or is being written."""
        with self.turn:
            if (stamp := self._stamp()) != self._reading.stamp:
                try:
                    annotations = self._read_whole()
                    serials = [next(self._serials) for _ in annotations.keys] if annotations else []
                    self._reading = SampleState(stamp, annotations, serials)
                except FileBusy:
                    pass
                except InputError as error:
                    self._reading = SampleState(stamp, problem=error)
            return self._reading

    def _read_whole(self) -> Annotations | None:
        if not self.path.exists():
            if self._was_there:
                raise InputError(
                    f"{self.path}: was moved or deleted; put it back, or run the command again"
                )
            return None
        recover(self.path, GLANCE)
        self._was_there = True
        self._layers = {name: open_layer(self.path, name) for name in layer_names(self.path)}
        if not _filled_layers(self.path):
            return None
        annotations = read_annotations(self.path, self._grid, self._image)
        self._named(filter(None, dict.fromkeys(annotations.names)))
        return annotations

    @property
    def stroke_layer(self) -> str | None:
        usable = (o for o in self._layers.values() if o.geometry in ("MultiPolygon", "Unknown"))
        return next(
            (o.name for o in usable if o.name.startswith(LAYER) and FIELD in o.fields), None
        )

    @property
    def class_layers(self) -> list[str]:
        """The layers whose features are samples, wherever they lie."""
        named = (own for own in self._layers.values() if FIELD in own.fields)
        own = (o.name for o in named if not (is_ours(o.fields) or DRAWN_FROM in o.fields))
        return [name for name in own if not AREA_LAYER.match(name)]

    def to_layer(self, shape: shapely.Geometry, layer: str) -> shapely.Geometry:
        ground = as_drawn(shape, self._grid, self._reading.annotations)
        systems = (self._grid.ground_crs, self._layers[layer].crs)
        return shapely.transform(ground, lambda xy: reprojected(xy, *systems))

    def to_pixels(self, shape: shapely.Geometry | None, layer: str) -> shapely.Geometry | None:
        grid = self._grid
        own = onto_image(shapely.force_2d(shape), self._layers[layer].crs, grid, self.path)
        if grid.is_georeferenced:
            return into_pixels(own, grid)
        return as_drawn(own, grid, self._reading.annotations)  # mirroring is its own inverse

    @contextmanager
    def editing(self) -> Iterator[tuple[Tables, Annotations | None, list[Change]]]:
        """Yield the file's tables and annotations, and a list for the block's changes."""
        with self.turn:
            before = self._ready()
            changes, after = list[Change](), None
            with editing(self.path, WAIT) as tables:
                if saved_state(self.path) != before.stamp[0]:
                    raise FileBusy(self.path)
                yield tables, before.annotations, changes
                if changes and before.annotations:
                    after = self._applied(before, before.annotations, tables, changes)
            stamp, commits = self._stamp(), before.stamp[1]
            if after and commits is not None and stamp[1] == commits + 1:  # ours alone
                self._reading = after._replace(stamp=stamp)
            elif changes:
                self._reading = before._replace(stamp=(None, None))

    def _ready(self) -> SampleState:
        if self.read().stamp != self._stamp():  # another program is writing
            recover(self.path, WAIT)
        if (problem := self.read().problem) and not isinstance(problem, OffImage):
            raise InputError(str(problem))
        if self.stroke_layer is None:
            self._create(np.empty(0, object), [], "MultiPolygon")
        return self.read()

    def _applied(
        self, reading: SampleState, annotations: Annotations, tables: Tables, changes: list[Change]
    ) -> SampleState | None:
        """Return what reading the file would give after `changes`, unless that is nothing."""
        parts = zip(annotations.shapes, annotations.names, reading.serials, strict=True)
        rows = dict[Key, tuple](zip(annotations.keys, parts, strict=True))
        frame = shapely.box(0, 0, self._grid.width, self._grid.height)
        for layer, key, _, row in changes:
            rows.pop((layer, key), None)
            shape = row and self.to_pixels(tables(layer).shape(row), layer)
            if row and shapely.intersects(shape, frame):
                name = plain_text(row[FIELD]) or None
                rows[layer, key] = (shape, name, next(self._serials))
                self._named([name] if name else [])
        if not rows:
            return None
        ranks = {name: rank for rank, name in enumerate(self._layers)}
        keys = sorted(rows, key=lambda key: (ranks[key[0]], key[1]))
        shapes, names, serials = zip(*map(rows.__getitem__, keys), strict=True)
        new = {"shapes": np.fromiter(shapes, object), "names": list(names), "keys": keys}
        return SampleState(annotations=replace(annotations, **new), serials=serials)  # type: ignore[arg-type]
