"""The parameters of refinement, and the file in which a run keeps its tuned ones."""

import json
import math
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from rsseg_tf.crf.availability import require_pydensecrf
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.support.config import Section, check_format, validate
from rsseg_tf.support.console import note
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text

FORMAT = 1
TUNED_FILE = "crf.json"
METHODS = ("crf", "superpixel-crf")


class CrfSettings(Section):
    """Distances are in pixels, and colours on a scale of 0 to 255."""

    engine: Literal["numba", "pydensecrf"] = "numba"
    iterations: int = Field(default=5, ge=1, le=100)
    appearance_weight: float = Field(default=3.0, ge=0, le=25)
    appearance_sigma: float = Field(default=12.0, ge=1, le=200)
    colour_sigma: float = Field(default=10.0, ge=1)
    smoothness_weight: float = Field(default=2.0, ge=0, le=25)
    smoothness_sigma: float = Field(default=2.0, ge=0.5, le=200)
    superpixel_size: int = Field(default=8, ge=2, le=64)  # the side of an average one
    compactness: float = Field(default=10.0, gt=0)
    confidence: float = Field(default=0.9, gt=0.5, lt=1)  # the probability given to a voted label
    guide_bands: tuple[int, ...] | None = Field(default=None, min_length=1)  # counted from 1

    @property
    def margin(self) -> int:
        """How far beyond a block its neighbours' pixels are taken into account."""
        reach = max(self.appearance_sigma, self.smoothness_sigma, self.superpixel_size)
        return max(32, math.ceil(2 * reach))


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(unknown("refinement", method, METHODS))


def read_tuned(run: InputPath) -> dict[str, Any]:
    """Return what `tune-crf` stored in a run folder, or nothing."""
    path = run / TUNED_FILE
    if not path.is_file():
        return {}
    try:
        tuned = dict(json.loads(read_text(path)))
        check_format(tuned, FORMAT, path)
        for entry in tuned["methods"].values():
            validate(CrfSettings, entry["settings"], path)
    except (json.JSONDecodeError, TypeError, KeyError, AttributeError):
        raise InputError(f"{path}: damaged; delete it or run tune-crf again") from None
    return tuned


def choose_settings(
    method: str,
    tuned: Mapping[str, Any],
    overrides: Mapping[str, Any] | None,
    engine: str = "numba",
) -> CrfSettings:
    """Return the defaults, under what was tuned for `method`, under `overrides`."""
    check_method(method)
    entry = tuned.get("methods", {}).get(method)
    if entry and entry["gain"] <= 0:
        note(f"on the validation scenes, {method} did no better than no refinement")
    values = {"engine": engine, **(entry["settings"] if entry else {}), **(overrides or {})}
    settings = validate(CrfSettings, values, "CRF settings")
    if settings.engine == "pydensecrf":
        require_pydensecrf()
    return settings
