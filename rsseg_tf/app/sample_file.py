"""The GeoPackage of the strokes. Others may edit it too, so only single rows are ever changed."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.outputs import publish, scratch_beside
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
from rsseg_tf.vector.shapes.roles import CLASS_FIELD, LAYERS, Role, object_classes, role_of
from rsseg_tf.vector.writing.feature_rows import Change, Tables, editing
from rsseg_tf.vector.writing.layer_file import write_layer
from rsseg_tf.vector.writing.object_classes import mark_objects

WAIT, GLANCE = 2.0, 0.02  # seconds for another program to finish, before an edit and a reading


class SampleState(NamedTuple):
    stamp: tuple[object, int | None] = (None, None)  # the file's dates, and its count of commits
    annotations: Annotations | None = None  # if there are any
    serials: Sequence[int] = ()  # one for each annotation, which is a higher one once it changes
    problem: InputError | None = None
    objects: tuple[str, ...] = ()  # the classes of single objects

    @property
    def tally(self) -> Counter[tuple[str | None, Role]]:
        """How many shapes there are of each class and role."""
        own = self.annotations
        return Counter(zip(own.names, own.roles, strict=True) if own else ())

    def has_objects(self, name: str | None) -> bool:
        return name is not None and folded(name) in map(folded, self.objects)

    @property
    def digest(self) -> str:
        return self.annotations.digest if self.annotations else " ".join(["none", *self.objects])


@dataclass
class FileEdit:
    """One transaction. Whoever changes a row adds that to `changes`."""

    tables: Tables
    before: SampleState
    changes: list[Change] = field(default_factory=list)
    has_marks: bool = False

    def mark(self, name: str, has_objects: bool) -> None:
        mark_objects(self.tables, name, has_objects)
        self.has_marks = True


def _is_drawn(layer: Layer) -> bool:
    """Areas to map and our own results are not, unless they were copied as proposals."""
    if role_of(layer.name) not in (Role.SPOT, Role.OUTLINE):
        return True
    return not (AREA_LAYER.match(layer.name) or is_ours(layer.fields) or DRAWN_FROM in layer.fields)


def _filled_layers(path: Path) -> list[Layer]:
    layers = (open_layer(path, name) for name in layer_names(path))
    return [own for own in layers if _is_drawn(own) and not own.is_empty]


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
        sources, _ = annotation_layers(path, with_review=True)
        return all(own.field == CLASS_FIELD for own in sources if role_of(own.layer.name).is_sample)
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
        found = read_annotations(other, self._grid, self._image, with_review=True)
        report_findings(found.notes)
        with scratch_beside(self.path) as folder:
            draft, names = folder / self.path.name, np.array(found.names, object)
            for role in (own for own in Role if own in found.roles):
                at = [own is role for own in found.roles]
                self._create(draft, LAYERS[role], found.shapes[at], names[at].tolist(), "Unknown")
            with editing(draft) as tables:
                for name in found.objects:
                    mark_objects(tables, name, True)
            publish(draft, self.path)
        note(f"{other}: stays as it is; its samples are copied to {self.path}, with your strokes")

    def _create(
        self, file: Path, layer: str, shapes: np.ndarray, names: Sequence[str | None], kind: str
    ) -> None:
        write_layer(
            file, self._grid, shapes, {CLASS_FIELD: np.array(names, object)}, "", kind, layer
        )

    def _stamp(self) -> tuple[object, int | None]:
        return saved_state(self.path), commit_count(self.path)

    def read(self) -> SampleState:
        """Return the same object for as long as the file stays the same, or is being written."""
        with self.turn:
            if (stamp := self._stamp()) != self._reading.stamp:
                with suppress(FileBusy):
                    state = self._state(stamp)
                    # To GDAL, a file that is locked while it reads looks damaged.
                    self._reading = self._state(stamp) if state.problem else state
            return self._reading

    def _state(self, stamp: tuple[object, int | None]) -> SampleState:
        try:
            if (found := self._read_whole()) is None:
                marked = object_classes(self.path) if self.path.exists() else ()
                return SampleState(stamp, objects=marked)
        except FileBusy:
            raise
        except InputError as error:
            return SampleState(stamp, problem=error)
        serials = [next(self._serials) for _ in found.keys]
        return SampleState(stamp, found, serials, objects=found.objects)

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
        annotations = read_annotations(self.path, self._grid, self._image, with_review=True)
        self._named(filter(None, dict.fromkeys(annotations.names)))
        return annotations

    def layer_for(self, role: Role) -> str | None:
        """Return the layer that takes new shapes of a role."""
        own = (o for o in self.class_layers if o.startswith(LAYERS[role]) and role_of(o) is role)
        return next(
            (o for o in own if self._layers[o].geometry in ("MultiPolygon", "Unknown")), None
        )

    @property
    def class_layers(self) -> list[str]:
        """The layers whose features name a class, wherever they lie."""
        return [o.name for o in self._layers.values() if CLASS_FIELD in o.fields and _is_drawn(o)]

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

    def mark(self, name: str, has_objects: bool) -> None:
        with self.editing() as file:
            file.mark(name, has_objects)

    @contextmanager
    def editing(self, roles: Collection[Role] = ()) -> Iterator[FileEdit]:
        """In the block, the file has a layer for the shapes of each of `roles`."""
        with self.turn:
            before, after = self._ready(roles), None
            with editing(self.path, WAIT) as tables:
                if saved_state(self.path) != before.stamp[0]:
                    raise FileBusy(self.path)
                yield (edit := FileEdit(tables, before))
                if edit.changes and before.annotations and not edit.has_marks:
                    after = self._applied(before, before.annotations, tables, edit.changes)
            stamp, commits = self._stamp(), before.stamp[1]
            if after and commits is not None and stamp[1] == commits + 1:  # ours alone
                self._reading = after._replace(stamp=stamp)
            elif edit.changes or edit.has_marks:
                self._reading = before._replace(stamp=(None, None))

    def _ready(self, roles: Collection[Role]) -> SampleState:
        if self.read().stamp != self._stamp():  # another program is writing
            recover(self.path, WAIT)
        if (problem := self.read().problem) and not isinstance(problem, OffImage):
            raise InputError(str(problem))
        for role in Role:
            if role in {Role.SPOT, *roles} and self.layer_for(role) is None:
                names = (f"{LAYERS[role]}_{n}" if n > 1 else LAYERS[role] for n in count(1))
                free = next(own for own in names if own not in map(str.lower, self._layers))
                self._create(self.path, free, np.empty(0, object), [], "MultiPolygon")
                self.read()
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
                name = plain_text(row.get(CLASS_FIELD)) or None
                rows[layer, key] = (shape, name, next(self._serials))
                self._named([name] if name else [])
        if not rows:
            return None
        ranks = {name: rank for rank, name in enumerate(self._layers)}
        keys = sorted(rows, key=lambda key: (ranks[key[0]], key[1]))
        shapes, names, serials = zip(*map(rows.__getitem__, keys), strict=True)
        new = {"shapes": np.fromiter(shapes, object), "names": list(names), "keys": keys}
        return reading._replace(annotations=replace(annotations, **new), serials=serials)  # type: ignore[arg-type]
