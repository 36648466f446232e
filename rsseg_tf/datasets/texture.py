"""Whether two grey pictures have the same fine texture where a transform lays one on the other."""

import math

import numpy as np
from scipy import ndimage

from rsseg_tf.datasets.keypoints import resized, sampled

CELL = 8  # the side of the squares that are compared
FLAT = 0.2  # grey levels of texture, below which a cell tells nothing
AGREEMENT = 0.6  # the correlation that 70 % of the cells must reach
# Fisher's z of that correlation, times the root of the number of cells. A narrow overlap can be
# found in many ways, so it must agree better.
EVIDENCE = 8


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cosine between each two rows."""
    both, ours, theirs = (
        np.einsum("ij,ij->i", a, b, dtype=np.float32, casting="unsafe")
        for a, b in ((first, second), (first, first), (second, second))
    )
    return np.asarray(both / np.maximum(np.sqrt(ours * theirs), 1e-9))


def same_texture(first: np.ndarray, second: np.ndarray, transform: np.ndarray) -> bool:
    """Look-alikes share their strong edges at best, so each cell counts the same.

    The pictures are float32 from 1 to 255, with NaN for nodata.
    """
    if not (zoom := math.sqrt(abs(np.linalg.det(transform)))):
        return False
    if zoom < 0.99:
        return same_texture(second, first, np.linalg.inv(transform))
    ours, theirs = _shared(first, second, transform, zoom)
    is_whole = ours.shape == first.shape and ours.size * zoom**2 > 0.95 * second.size
    if is_whole and np.allclose(ours, theirs, atol=1, equal_nan=True):
        return True
    if min(ours.shape) < 2 * CELL:
        return False
    steps = np.abs(np.diff(ours))
    if not is_whole and 3 * np.count_nonzero(steps > 0) < np.count_nonzero(steps >= 0):
        return False  # flat patches, whose edges fit in many places
    ours, theirs = _texture_cells(ours), _texture_cells(theirs)
    contrast = np.maximum(ours.std(1), theirs.std(1))
    count = np.count_nonzero(telling := contrast > FLAT)
    if count < max(8, np.count_nonzero(~np.isnan(contrast)) / 3):
        return False
    needed = AGREEMENT if is_whole else max(AGREEMENT, math.tanh(EVIDENCE / math.sqrt(count)))
    return bool(np.quantile(correlation(ours[telling], theirs[telling]), 0.3) > needed)


def _shared(
    first: np.ndarray, second: np.ndarray, transform: np.ndarray, zoom: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the box of the first picture that the second covers, from each of them."""
    if zoom > 1.1:
        shape = max(1, round(second.shape[0] / zoom)), max(1, round(second.shape[1] / zoom))
        transform = np.diag([*np.divide(shape, second.shape)[::-1], 1]) @ transform
        second = resized(second, shape)
    height, width = second.shape
    corners = np.linalg.inv(transform)[:2] @ [[0, 0, width, width], [0, height] * 2, [1] * 4]
    (left, top), (right, bottom) = (
        np.clip(end, 0, first.shape[::-1]).round().astype(int)
        for end in (corners.min(1), corners.max(1))
    )
    rows, columns = np.mgrid[top:bottom, left:right] + 0.5
    at = np.tensordot(transform[:2], [columns, rows, np.ones_like(rows)], 1)
    return first[top:bottom, left:right], sampled(second, *at.round(3))


def _texture_cells(picture: np.ndarray) -> np.ndarray:
    """The very finest detail is left out, as compression and resampling change it."""
    fine = ndimage.gaussian_filter(picture, 0.8, truncate=2.5)
    texture = fine - ndimage.gaussian_filter(fine, 1.2, truncate=2)
    down, across = (length // CELL for length in picture.shape)
    cells = texture[: down * CELL, : across * CELL].reshape(down, CELL, across, CELL)
    return np.asarray(cells.swapaxes(1, 2).reshape(-1, CELL**2))
