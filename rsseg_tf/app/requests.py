"""What the page may send."""

from typing import Annotated

from pydantic import Field

from rsseg_tf.raster.classes import Colour
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

Coordinate = Annotated[float, Field(ge=-16 * limits.SIDE, le=16 * limits.SIDE)]
Index = Annotated[int, Field(ge=0, le=1 << 40)]
Name = Annotated[str, Field(min_length=1, max_length=4096)]


class Nothing(Section):
    pass


class Since(Section):
    tag: str = ""


class Stroke(Section):
    name: Name | None
    points: list[tuple[Coordinate, Coordinate]] = Field(
        min_length=1, max_length=limits.STROKE_POINTS
    )
    radius: float | None = Field(default=None, gt=0, le=limits.SIDE)


class Edit(Section):
    edit: Index


class Named(Section):
    name: str


class Renaming(Named):
    new: str


class Recolouring(Named):
    color: Colour


class Tile(Section):
    red: Index
    green: Index
    blue: Index
    level: Index
    row: Index
    column: Index


class Sight(Section):
    top: Coordinate
    left: Coordinate
    bottom: Coordinate
    right: Coordinate
    doubt: bool = False


class Points(Section):
    count: int = Field(ge=1, le=limits.CHECK_POINTS)


class Verdict(Section):
    file: str
    point: Index
    name: Name | None
