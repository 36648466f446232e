"""The engine that the papers used: pydensecrf, and SLIC from scikit-image."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from rsseg_tf.errors import InputError

if TYPE_CHECKING:
    from rsseg_tf.crf.settings import CrfSettings

HOW_TO_GET = "install the `crf` extra (pip install pydensecrf2; it needs a C++ compiler)"


def has_pydensecrf() -> bool:
    return find_spec("pydensecrf") is not None


def require_pydensecrf() -> None:
    if not has_pydensecrf():
        raise InputError(f"pydensecrf is not installed: {HOW_TO_GET}, or use --crf-engine numba")


def mean_field(probabilities: np.ndarray, guide: np.ndarray, settings: "CrfSettings") -> np.ndarray:
    require_pydensecrf()
    from pydensecrf.densecrf import DenseCRF

    classes, height, width = probabilities.shape
    crf = DenseCRF(height * width, classes)
    crf.setUnaryEnergy(np.ascontiguousarray(-np.log(probabilities).reshape(classes, -1)))
    position = np.indices((height, width), np.float32)[::-1]
    # Features of our own, as its shortcut for the bilateral kernel takes exactly three bands.
    appearance = np.concatenate(
        [position / settings.appearance_sigma, guide / settings.colour_sigma]
    )
    for features, weight in (
        (position / settings.smoothness_sigma, settings.smoothness_weight),
        (appearance, settings.appearance_weight),
    ):
        flat = np.ascontiguousarray(features.reshape(len(features), -1), np.float32)
        crf.addPairwiseEnergy(flat, compat=float(weight))
    return np.asarray(crf.inference(settings.iterations)).reshape(classes, height, width)


def slic(features: np.ndarray, size: int, compactness: float) -> np.ndarray:
    from skimage import segmentation

    # scikit-image stretches its input to 0..1, which would change what compactness means.
    span = float(np.ptp(features)) or 1.0
    return segmentation.slic(
        np.moveaxis(features, 0, -1),
        n_segments=max(1, features[0].size // size**2),
        compactness=compactness / span,
        convert2lab=False,
        start_label=0,
    )
