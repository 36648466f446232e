"""What the page may send."""

from typing import Annotated

from pydantic import Field

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import Colour
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

Coordinate = Annotated[float, Field(ge=-16 * limits.SIDE, le=16 * limits.SIDE)]
Index = Annotated[int, Field(ge=0, le=1 << 40)]
Name = Annotated[str, Field(min_length=1, max_length=4096)]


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


class Stroke(Edit):
    """Without a class, it erases. The name counts if another tab has removed the class."""

    class_id: Name | None = None
    class_name: Name | None = None
    points: list[tuple[Coordinate, Coordinate]] = Field(
        min_length=1, max_length=limits.STROKE_POINTS
    )
    radius: float | None = Field(default=None, gt=0, le=limits.SIDE)


class Undoing(Edit):
    edit: Name


class OfClass(Edit):
    class_id: Name


class ClassNaming(OfClass):
    name: str


class Recolouring(OfClass):
    color: Colour


class OfStop(Section):
    code: Name


class TileRequest(Section):
    red: Index
    green: Index
    blue: Index
    level: Index
    row: Index
    column: Index


class Viewport(Section):
    top: Coordinate
    left: Coordinate
    bottom: Coordinate
    right: Coordinate
    doubt: bool = False


class Points(Section):
    count: int = Field(ge=1, le=limits.CHECK_POINTS)


class OfCheck(Section):
    file: str


class Verdict(Edit, OfCheck):
    point: Index
    class_id: Name | None
