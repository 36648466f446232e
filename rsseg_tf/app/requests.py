"""What the page may send."""

from math import ceil, floor
from typing import Annotated, Self

from pydantic import Field, model_validator

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import Colour
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section
from rsseg_tf.vector.shapes.roles import Role

Coordinate = Annotated[float, Field(ge=-16 * limits.SIDE, le=16 * limits.SIDE)]
Index = Annotated[int, Field(ge=0, le=1 << 40)]
Name = Annotated[str, Field(min_length=1, max_length=4096)]
Point = tuple[Coordinate, Coordinate]
Points = Annotated[list[Point], Field(min_length=1, max_length=limits.STROKE_POINTS)]
Clicks = Annotated[tuple[Point, ...], Field(max_length=200)]
Size = Annotated[float, Field(gt=0, le=16 * limits.SIDE)]


class Refused(InputError):
    """A request that is not to be sent again. After any other error, the page does that."""


class Nothing(Section):
    pass


class Since(Section):
    tag: str = ""


class After(Section):
    serial: Index = 0


class Edit(Section):
    """The page gives each edit an id, so one that is sent twice is done once."""

    id: Name


class WithClass(Section):
    """The name counts if another tab has removed the class."""

    class_id: Name | None = None
    class_name: Name | None = None


class Stroke(Edit, WithClass):
    """Without a class, it erases."""

    points: Points
    radius: float | None = Field(default=None, gt=0, le=limits.SIDE)


class Shape(WithClass):
    role: Role
    rings: list[Points] = Field(min_length=1)

    @model_validator(mode="after")
    def _has_its_class(self) -> Self:
        if (self.class_id is None) != (self.role is Role.FINISHED):
            raise ValueError("a finished area has no class, and any other shape needs one")
        return self


class Shapes(Edit):
    """They are stored, and undone, together."""

    shapes: list[Shape] = Field(min_length=1)


class OfShape(Edit):
    key: tuple[Name, Index]


class Undoing(Edit):
    edit: Name


class OfClass(Edit):
    class_id: Name


class ClassNaming(OfClass):
    name: str


class Recolouring(OfClass):
    color: Colour


class Marking(OfClass):
    objects: bool


class OfStop(Section):
    code: Name


class TileRequest(Section):
    red: Index
    green: Index
    blue: Index
    level: Index
    row: Index
    column: Index


class Bounds(Section):
    top: Coordinate
    left: Coordinate
    bottom: Coordinate
    right: Coordinate

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.left, self.top, self.right, self.bottom

    @property
    def box(self) -> Box:
        """The pixels that it touches."""
        return Box(*map(floor, (self.top, self.left)), *map(ceil, (self.bottom, self.right)))


class Viewport(Bounds):
    doubt: bool = False


class Aim(Bounds):
    """The view, the pointer's place in it, and the size of the objects that are expected."""

    x: Coordinate
    y: Coordinate
    size: Size


class Gesture(Section):
    box: Bounds | None = None
    positive: Clicks = ()
    negative: Clicks = ()
    size: Size | None = None

    @model_validator(mode="after")
    def _points_at_something(self) -> Self:
        if not (self.box or self.positive):
            raise ValueError("an outline needs a box, or a click on the object")
        return self


class Count(Section):
    count: int = Field(ge=1, le=limits.CHECK_POINTS)


class Questions(Count):
    at_once: bool = False  # even if the last edits are not learnt yet


class OfCheck(Section):
    file: str


class Verdict(Edit, OfCheck):
    point: Index
    class_id: Name | None
