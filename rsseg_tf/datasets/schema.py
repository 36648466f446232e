"""What a dataset file may hold. See docs/datasets.md."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from rsseg_tf.errors import unknown
from rsseg_tf.raster.classes import ISPRS, ColourOrValue, LabelClass
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section

FORMAT = 1
_SPLIT_NAMES = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLIT_NAMES |= dict.fromkeys(("val", "valid", "validation"), "val")


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str) else value


def _as_label(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


Texts = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class LabelEntry(Section):
    path: str
    field: str | None = None
    burn: str | None = None
    background: str | None = None
    layer: str | None = None


OptionalLabel = Annotated[LabelEntry | None, BeforeValidator(_as_label)]


class SceneEntry(Section):
    id: str | None = None
    image: Texts = Field(min_length=1)
    label: OptionalLabel = None
    eroded_label: OptionalLabel = None
    dsm: str | None = None
    ndsm: str | None = None


class DatasetFile(Section):
    format: int = FORMAT
    name: str | None = None
    notes: Texts = ()
    bands: Texts = Field(min_length=1, max_length=limits.BANDS)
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
                if (usual := _SPLIT_NAMES.get(name.lower(), name)) not in splits:
                    raise ValueError(f"splits: '{name}' would go unused; call it '{usual}'")
        return self
