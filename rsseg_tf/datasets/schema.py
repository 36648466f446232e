"""What a dataset file may hold. See docs/datasets.md."""

import math
from typing import Annotated, Any, Literal

import shapely
from pydantic import BeforeValidator, Field, model_validator

from rsseg_tf.errors import unknown
from rsseg_tf.raster.classes import ISPRS, ColourOrValue, LabelClass
from rsseg_tf.raster.scene import Bounds
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

# 2 adds areas, blocks and more kinds of label, and takes values in their real units.
# 3 adds masks, `keep_border` and `silence`.
FORMAT = 4
SPLIT_NAMES = {"train": "train", "training": "train", "test": "test", "testing": "test"}
SPLIT_NAMES |= dict.fromkeys(("val", "valid", "validation"), "val")


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str) else value


def _as_entry(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _as_labels(value: Any) -> Any:
    items = value if isinstance(value, list) else _as_list(value and [value])
    return [_as_entry(item) for item in items]


def as_bounds(value: Any) -> Bounds:
    try:
        west, south, east, north = map(float, value)
        if west < east and south < north and math.isfinite(east - west + north - south):
            return west, south, east, north
    except (TypeError, ValueError):
        pass
    raise ValueError(f"expected a box as west, south, east, north; got {value!r:.80}")


def _as_area(value: Any) -> Any:
    return {"box": value} if isinstance(value, list) else _as_entry(value)


def _as_block(value: Any) -> Bounds | str:
    if not isinstance(value, str):
        return as_bounds(value)
    if shapely.get_dimensions(shapely.from_wkt(value, on_invalid="ignore")) != 2:
        raise ValueError(f"expected a box as [west, south, east, north], or WKT; got {value!r:.60}")
    return value


Texts = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class LabelEntry(Section):
    path: str
    field: str | None = None
    burn: str | None = None
    background: str | None = None
    layer: str | None = None
    line_width: float | None = Field(default=None, gt=0)
    encoding: str | None = None
    image: str | None = None
    instances: bool | None = None
    smallest_on_top: bool | None = None
    geometry: Literal["points", "polygons"] | None = None
    in_pixels: bool | None = None
    image_field: str | None = None
    missing_is_empty: bool | None = None


class AreaEntry(Section):
    path: str | None = None
    layer: str | None = None
    box: Annotated[Bounds, BeforeValidator(as_bounds)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "AreaEntry":
        if (self.path is None) == (self.box is None):
            raise ValueError("give a file, or a box as [west, south, east, north]")
        return self


Labels = Annotated[tuple[LabelEntry, ...], BeforeValidator(_as_labels)]


class SceneEntry(Section):
    id: str | None = None
    image: Texts = Field(min_length=1)
    label: Labels = ()
    eroded_label: Labels = ()
    dsm: str | None = None
    ndsm: str | None = None
    area: Annotated[AreaEntry | None, BeforeValidator(_as_area)] = None
    blocks: tuple[Annotated[Bounds | str, BeforeValidator(_as_block)], ...] = ()
    bands: Texts = ()
    pixel_size: float | None = Field(default=None, gt=0)
    drawn_on: Literal["stored", "displayed"] | None = None
    keep_border: bool = False


class DatasetFile(Section):
    format: int = FORMAT
    name: str | None = None
    notes: Texts = ()
    silence: Texts = ()
    bands: Texts = Field(min_length=1, max_length=limits.BANDS)
    bands_by_position: bool = False
    classes: tuple[LabelClass, ...]
    ignore: Annotated[tuple[ColourOrValue, ...], BeforeValidator(_as_list)] = ()
    color_tolerance: float | None = Field(default=None, ge=0)
    scenes: tuple[SceneEntry, ...] = Field(min_length=1)
    exclude: Texts = ()
    splits: dict[str, Texts] = Field(default_factory=dict)
    split_sets: dict[str, dict[str, Texts]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _expand_classes(cls, data: Any) -> Any:
        classes = data.get("classes")
        if classes == "isprs":
            ignore = [*ISPRS.ignore, *_as_list(data.get("ignore"))]
            return data | {"classes": ISPRS.classes, "ignore": ignore}
        if isinstance(classes, str):
            raise ValueError(f"classes: {unknown('class table', classes, ['isprs'])}")
        if isinstance(classes, list):
            return data | {"classes": [{"name": c} if isinstance(c, str) else c for c in classes]}
        return data

    @model_validator(mode="after")
    def _usable_names(self) -> "DatasetFile":
        if len(set(self.bands)) < len(self.bands):
            raise ValueError("bands: each band needs a name of its own")
        for splits in (self.splits, *self.split_sets.values()):
            for name in splits:
                if (usual := SPLIT_NAMES.get(name.lower(), name)) not in splits:
                    raise ValueError(f"splits: '{name}' would go unused; call it '{usual}'")
        return self
