"""The edits that the page asks for: of strokes, outlines, answers and classes."""

from typing import NamedTuple

import shapely

from rsseg_tf.app import requests
from rsseg_tf.app.brush import HAIRLINE, ring_shape, stroke_shape
from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.page_record import PageClass
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.sample_file import SampleFile
from rsseg_tf.app.strokes import Drawing, Strokes
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.shapes.annotations import Key
from rsseg_tf.vector.shapes.roles import Role


class _Removal(NamedTuple):
    """What it takes to bring a class back."""

    entry: PageClass
    position: int
    has_objects: bool
    is_undone: bool = False


class Editor:
    """An edit that has failed may come again with the same id, and then does the rest."""

    def __init__(self, samples: SampleFile, classes: ClassList, grid: Grid, shrink: float) -> None:
        self._samples, self._classes, self._strokes = samples, classes, Strokes(samples)
        self._frame, self._hairline = shapely.box(0, 0, grid.width, grid.height), HAIRLINE * shrink
        self._removals: dict[str, _Removal] = {}  # by the ids of their edits

    def _name(self, given: requests.WithClass) -> str | None:
        if (class_id := given.class_id) is None:
            return None
        classes, name = self._classes, given.class_name or ""
        return (classes.get(class_id) or classes.find(name) or classes.add(class_id, name)).name

    def paint(self, stroke: requests.Stroke) -> bool:
        """A polygon in a class of single objects is the outline of one."""
        shape = _covering(stroke_shape(stroke.points, stroke.radius, self._frame))
        name, hairline = self._name(stroke), max(self._hairline, (stroke.radius or 0) / 2)
        is_whole = stroke.radius is None and self._samples.read().has_objects(name)
        role = Role.OUTLINE if is_whole else Role.SPOT
        return self._strokes.draw(stroke.id, [Drawing(shape, name, role)], hairline)

    def add_shapes(self, request: requests.Shapes) -> bool:
        drawings = [
            Drawing(_covering(ring_shape(own.rings, self._frame)), self._name(own), own.role)
            for own in request.shapes
        ]
        return self._strokes.draw(request.id, drawings, self._hairline)

    def remove_shape(self, request: requests.OfShape) -> bool:
        return self._strokes.remove(request.id, [request.key])

    def undo(self, request: requests.Undoing) -> bool:
        with self._samples.turn:
            if (removal := self._removals.get(request.edit)) and not removal.is_undone:
                self._classes.restore(removal.entry, removal.position)
                if removal.has_objects:
                    self._samples.mark(removal.entry.name, True)
            self._strokes.undo(request.id, request.edit)
            if removal:
                if removal.is_undone and (entry := self._classes.get(removal.entry.id)):
                    removal = self._removal(entry)._replace(is_undone=True)
                    self._drop(entry)
                self._removals[request.id] = removal._replace(is_undone=not removal.is_undone)
            return True

    def rename_class(self, request: requests.ClassNaming) -> None:
        with self._samples.turn:
            classes, before = self._classes, self._classes.entries
            new = classes.fresh(request.name, own := classes.own(request.class_id))
            try:
                self._strokes.rename(own.name, new, lambda: classes.change(own.id, name=new))
            except Exception:
                if classes.known(own.id) != own:
                    classes.keep(before)
                raise

    def mark_class(self, request: requests.Marking) -> None:
        self._samples.mark(self._classes.known(request.class_id).name, request.objects)

    def remove_class(self, request: requests.OfClass) -> bool:
        """Its shapes on this image go too. Those that the file has of other ground stay."""
        with self._samples.turn:
            entry = self._classes.own(request.class_id)
            self._removals.setdefault(request.id, self._removal(entry))
            self._strokes.remove(request.id, self._shapes_of(entry))
            self._drop(entry)
            return True

    def _removal(self, entry: PageClass) -> _Removal:
        has_objects = self._samples.read().has_objects(entry.name)
        return _Removal(entry, self._classes.entries.index(entry), has_objects)

    def _shapes_of(self, entry: PageClass) -> list[Key]:
        if (annotations := self._samples.read().annotations) is None:
            return []
        names = {own for own in set(annotations.names) if self._classes.id_of(own) == entry.id}
        pairs = zip(annotations.keys, annotations.names, strict=True)
        return [key for key, name in pairs if name in names]

    def _drop(self, entry: PageClass) -> None:
        """A class stays if another tab has painted with it meanwhile."""
        if not self._shapes_of(entry):
            if self._samples.read().has_objects(entry.name):
                self._samples.mark(entry.name, False)
            self._classes.remove(entry.id)


def _covering(shape: shapely.Geometry) -> shapely.Geometry:
    if shape.area == 0:
        raise Refused("that covers no part of the image")
    return shape
