"""What the shapes in a file of samples stand for, which the names of their layers say."""

import re
from enum import StrEnum
from functools import lru_cache

from rsseg_tf.errors import InputError
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.database import is_database
from rsseg_tf.vector.shapes.layers import plain_text
from rsseg_tf.vector.shapes.ogr import ogr

CLASS_FIELD = "class"
OBJECT_CLASSES = "object_classes"  # a table without geometry, of the classes of single objects


class Role(StrEnum):
    SPOT = "spot"  # says only what its own ground is
    OUTLINE = "outline"  # in a class of single objects, it is one whole object
    ACCEPTED = "accepted"  # an outline that was proposed
    REJECTED = "rejected"  # a proposal that is no whole object, whatever its ground is
    FINISHED = "finished"  # every object that reaches into it has an outline

    @property
    def is_sample(self) -> bool:
        return self not in (Role.REJECTED, Role.FINISHED)


LAYERS = {
    Role.SPOT: "strokes",
    Role.OUTLINE: "outlines",
    Role.ACCEPTED: "accepted_objects",
    Role.REJECTED: "rejected_objects",
    Role.FINISHED: "finished_areas",
}
# As people type them, and with the number that a layer gets if its name is taken.
_NAMES = {
    role: re.compile(rf"(?i){name.replace('_', '[ _-]?')}?([ _-]?\d+)?")
    for role, name in LAYERS.items()
}


@lru_cache(256)
def role_of(layer: str) -> Role:
    """Return the role of a layer's polygons."""
    return next((role for role, name in _NAMES.items() if name.fullmatch(layer)), Role.OUTLINE)


def object_classes(path: InputPath) -> tuple[str, ...]:
    """Return the classes that a file marks as single objects."""
    if not is_database(path):
        return ()
    with ogr(path) as pyogrio:
        source = str(native_path(path))
        tables = (name for name, geometry in pyogrio.list_layers(source) if not geometry)
        if not (table := next((own for own in tables if own.lower() == OBJECT_CLASSES), None)):
            return ()
        found, _, _, columns = pyogrio.raw.read(source, table, read_geometry=False)
    fields = dict(zip(map(str.lower, found["fields"]), columns, strict=True))
    if CLASS_FIELD not in fields:
        raise InputError(f"{path}: its table '{table}' needs a text field called `class`")
    return tuple(dict.fromkeys(filter(None, map(plain_text, fields[CLASS_FIELD].tolist()))))
