"""What a caller may choose about a prediction, as one value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from rsseg_tf.support.outputs import StrPath


@dataclass(frozen=True, kw_only=True)
class PredictSettings:
    """The keywords of `predict` that say how to map. None takes the model's own default."""

    window: int | None = None
    overlap: float | None = None
    tta: bool | None = None
    refine: str | None = None
    crf: Mapping[str, Any] | None = None
    engine: str = "auto"
    scheduler: str | None = None
    block: int = 4096
    overwrite: bool = False
    bands: str | Sequence[str] | None = None
    pixel_size: float | None = None
    resample: bool = True
    area: StrPath | Sequence[float] | None = None
    mosaic: bool = False
    objects: StrPath | None = None
    regularize: bool = False
    min_confidence: float | None = None
    keep_border: bool = False
    silence: Sequence[str] = ()
    precision: str = "auto"


class PredictKeywords(TypedDict, total=False):
    """The same as keywords, for type checkers."""

    window: int | None
    overlap: float | None
    tta: bool | None
    refine: str | None
    crf: Mapping[str, Any] | None
    engine: str
    scheduler: str | None
    block: int
    overwrite: bool
    bands: str | Sequence[str] | None
    pixel_size: float | None
    resample: bool
    area: StrPath | Sequence[float] | None
    mosaic: bool
    objects: StrPath | None
    regularize: bool
    min_confidence: float | None
    keep_border: bool
    silence: Sequence[str]
    precision: str
