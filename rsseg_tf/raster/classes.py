"""The class table: which classes there are, and how label files spell them."""

import re
from collections import Counter
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from rsseg_tf.raster.class_colours import Rgb, colours_for, to_hex, to_rgb
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

IGNORE = 255  # in labels: not scored and not trained on; in maps: nodata
NEVER = -1e4  # added to the logit of a class that no pixel has; float16 holds it too
NUMBER = 256  # in numbered labels, a pixel is its class plus this times the number of its object


def _hex_colour(value: Any) -> str:
    if isinstance(value, list | tuple) and len(value) == 3:
        if all(str(part).isdigit() and int(part) < 256 for part in value):
            return to_hex(tuple(int(part) for part in value))
    elif isinstance(value, str) and re.fullmatch(r"#[0-9A-Fa-f]{6}", value.strip()):
        return value.strip().upper()
    raise ValueError(f'expected a quoted colour such as "#3C1098", or [60, 16, 152]; got {value!r}')


def _colour_or_value(value: Any) -> str | int:
    return int(value) if re.fullmatch(r"-?\d+", str(value).strip()) else _hex_colour(value)


Colour = Annotated[str, BeforeValidator(_hex_colour)]
ColourOrValue = Annotated[str | int, BeforeValidator(_colour_or_value)]


class LabelClass(Section):
    name: str = Field(min_length=1)
    color: Colour | None = None
    value: int | None = None
    shown_as: Colour | None = None  # on maps, for a class whose labels have no `color`
    objects: bool = False  # whether its single objects matter, also where they touch
    points: bool = False  # whether it is labelled by points and counted, so that it has no area

    @model_serializer(mode="wrap")
    def _without_default(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored runs know their classes by a hash of this, which a new key must not change."""
        return {key: value for key, value in dump(self).items() if key != "points" or value}


class ClassTable(Section):
    """Classes in the order of their indices, and the colours or values that are ignored."""

    classes: tuple[LabelClass, ...] = Field(min_length=2, max_length=limits.CLASSES)
    ignore: tuple[ColourOrValue, ...] = ()
    color_tolerance: float | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _distinct(self) -> "ClassTable":
        spellings = [key for c in self.classes for key in (c.color, c.value) if key is not None]
        for kind, keys in (
            ("name", self.names),
            ("colour or value", [*spellings, *set(self.ignore)]),
        ):
            for key, count in Counter(keys).items():
                if count > 1:
                    raise ValueError(f"the {kind} {key!r} is given twice in `classes` and `ignore`")
        areas = [c for c in self.classes if not c.points]
        bare = [c.name for c in areas if c.color is None and c.value is None]
        if 0 < len(bare) < len(areas):
            raise ValueError(f"the class '{bare[0]}' needs a `color` or a `value`, like the others")
        if not self.area_indices:
            raise ValueError("every class has `points`; add one for the ground, such as background")
        return self

    def __len__(self) -> int:
        return len(self.classes)

    @classmethod
    def from_names(cls, names: list[str]) -> "ClassTable":
        return cls(classes=tuple(LabelClass(name=name) for name in names))

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.classes]

    @property
    def object_indices(self) -> list[int]:
        """The classes whose objects are outlined."""
        return [i for i, entry in enumerate(self.classes) if entry.objects and not entry.points]

    @property
    def point_indices(self) -> list[int]:
        """The classes whose objects are points. No pixel of a label or a map has such a class."""
        return [index for index, entry in enumerate(self.classes) if entry.points]

    @property
    def area_indices(self) -> list[int]:
        return [index for index, entry in enumerate(self.classes) if not entry.points]

    def learnt_count(self, with_boundaries: bool) -> int:
        """Return how many classes a network learns: each instance boundary class is one more."""
        return len(self) + (len(self.object_indices) if with_boundaries else 0)

    @property
    def palette(self) -> list[Rgb]:
        """Each class's colour for display; one that has none gets one by its name."""
        given = [entry.color or entry.shown_as for entry in self.classes]
        bare = [name for name, own in zip(self.names, given, strict=True) if own is None]
        fresh = iter(colours_for(bare, list(filter(None, given))))
        return [to_rgb(own or next(fresh)) for own in given]

    @property
    def is_isprs(self) -> bool:
        return self.names == ISPRS.names


ISPRS = ClassTable(
    classes=(
        LabelClass(name="impervious", color="#FFFFFF"),
        LabelClass(name="building", color="#0000FF"),
        LabelClass(name="low_vegetation", color="#00FFFF"),
        LabelClass(name="tree", color="#00FF00"),
        LabelClass(name="car", color="#FFFF00"),
        LabelClass(name="clutter", color="#FF0000"),
    ),
    ignore=("#000000",),
)
