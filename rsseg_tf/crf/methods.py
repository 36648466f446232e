"""Refining one block. Probabilities are (classes, H, W); a guide is (bands, H, W), 0 to 255."""

import numpy as np

from rsseg_tf.crf import reference
from rsseg_tf.crf.settings import CrfSettings, check_method
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.maps.writer import most_likely

Origin = tuple[int, int]
SMALLEST_PROBABILITY = 1e-5
# sRGB to CIE XYZ, each row divided by the D65 white.
_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / np.array([[0.95047], [1.0], [1.08883]])


def dense_crf(
    probabilities: np.ndarray,
    guide: np.ndarray,
    settings: CrfSettings | None = None,
    origin: Origin = (0, 0),
) -> np.ndarray:
    """Return the probabilities after mean-field inference in a fully connected CRF.

    A pixel whose probabilities are NaN has no opinion of its own.
    """
    settings = settings or CrfSettings()
    if probabilities.ndim != 3 or guide.ndim != 3 or guide.shape[1:] != probabilities.shape[1:]:
        raise InputError(
            "expected probabilities (classes, H, W) and a guide (bands, H, W); "
            f"got {probabilities.shape} and {guide.shape}"
        )
    if guide.dtype.kind == "f" and not np.abs(guide).max() <= 1e6:
        raise InputError("the guide must be finite, and on a scale of 0 to 255")
    prior = np.fmax(probabilities, SMALLEST_PROBABILITY, dtype=np.float32, order="C")
    if settings.engine == "pydensecrf":
        return reference.mean_field(prior, guide, settings)
    from rsseg_tf.crf.lattice import build_lattice
    from rsseg_tf.crf.mean_field import mean_field

    kernels = [
        (guide[:0], settings.smoothness_sigma, 1.0, settings.smoothness_weight),
        (guide, settings.appearance_sigma, settings.colour_sigma, settings.appearance_weight),
    ]
    return mean_field(
        prior, [build_lattice(*kernel, origin) for kernel in kernels], settings.iterations
    )


def to_lab(rgb: np.ndarray) -> np.ndarray:
    """Convert (3, H, W) sRGB to CIELAB."""
    level = np.arange(256) / 255
    linear = np.where(level > 0.04045, ((level + 0.055) / 1.055) ** 2.4, level / 12.92)
    whole = rgb if rgb.dtype == np.uint8 else np.rint(np.clip(rgb, 0, 255)).astype(np.uint8)
    xyz = np.einsum("ij,jhw->ihw", _TO_XYZ.astype(np.float32), linear.astype(np.float32)[whole])
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def superpixels(
    guide: np.ndarray, settings: CrfSettings | None = None, origin: Origin = (0, 0)
) -> np.ndarray:
    """Return SLIC superpixels, numbered from 0. Three bands are compared in CIELAB."""
    settings = settings or CrfSettings()
    features = to_lab(guide) if len(guide) == 3 else guide.astype(np.float32) * (100 / 255)
    if settings.engine == "pydensecrf":
        return reference.slic(features, settings.superpixel_size, settings.compactness)
    from rsseg_tf.crf.slic import slic

    return slic(features, settings.superpixel_size, settings.compactness, origin)


def superpixel_vote(labels: np.ndarray, segments: np.ndarray, classes: int) -> np.ndarray:
    """Give each superpixel its most frequent label; the lowest wins a tie. 255 stays as it is."""
    ballots = segments.astype(np.int64) * (classes + 1) + np.minimum(labels, classes)
    counts = np.bincount(ballots.ravel(), minlength=(int(segments.max()) + 1) * (classes + 1))
    winners = counts.reshape(-1, classes + 1)[:, :classes].argmax(1).astype(np.uint8)
    return np.where(labels == IGNORE, labels, winners[segments])


def refine_block(
    probabilities: np.ndarray,
    guide: np.ndarray,
    method: str,
    settings: CrfSettings | None = None,
    origin: Origin = (0, 0),
) -> np.ndarray:
    """Return refined labels, 255 where the probabilities are NaN.

    "superpixel-crf" is Algorithm 1 of Wang et al. 2018: SLIC, a vote, then DenseCRF on the result.
    """
    check_method(method)
    settings = settings or CrfSettings()
    classes, nodata = len(probabilities), np.isnan(probabilities[0])
    if nodata.all():
        return np.full(nodata.shape, IGNORE, np.uint8)
    if method == "superpixel-crf":
        voted = superpixel_vote(
            most_likely(probabilities), superpixels(guide, settings, origin), classes
        )
        doubt = np.float32((1 - settings.confidence) / max(1, classes - 1))
        chosen = voted == np.arange(classes, dtype=np.uint8)[:, None, None]
        probabilities = chosen * np.float32(settings.confidence - doubt) + doubt
    labels = most_likely(dense_crf(probabilities, guide, settings, origin))
    labels[nodata] = IGNORE
    return labels
