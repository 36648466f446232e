"""The keywords that say how an image is read and mapped."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

import numpy as np
from rasterio.crs import CRS

from rsseg_tf.support.keywords import Default
from rsseg_tf.support.outputs import StrPath


class ImageOptions(TypedDict, total=False):
    """How an image is read, for `predict`, `teach`, `label` and `distil`."""

    ndsm: StrPath | np.ndarray | None
    dsm: StrPath | np.ndarray | None
    bands: str | Sequence[str] | None
    pixel_size: float | None
    area: StrPath | Sequence[float] | None
    keep_border: Annotated[bool, Default(False)]


class PredictOptions(ImageOptions, total=False):
    """None takes the model's own default."""

    split: str | None
    split_set: str | None
    resample: Annotated[bool, Default(True)]
    mosaic: Annotated[bool, Default(False)]
    window: int | None
    overlap: float | None
    tta: bool | None
    refine: str | None
    crf: Mapping[str, Any] | None
    objects: StrPath | None
    crs: str | int | CRS | None
    regularize: Annotated[bool, Default(False)]
    min_confidence: float | None
    engine: Annotated[str, Default("auto")]
    precision: Annotated[str, Default("auto")]
    scheduler: str | None
    block: Annotated[int, Default(4096)]
    silence: Annotated[Sequence[str], Default(())]
    overwrite: Annotated[bool, Default(False)]
