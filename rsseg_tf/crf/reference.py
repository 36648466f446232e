"""The engine that the papers used: pydensecrf, and SLIC from scikit-image."""

import numpy as np

from rsseg_tf.crf.availability import require_pydensecrf
from rsseg_tf.crf.settings import CrfSettings


def mean_field(probabilities: np.ndarray, guide: np.ndarray, settings: CrfSettings) -> np.ndarray:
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
