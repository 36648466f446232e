"""The patches that stand for the image: those that hold the map still, and those to suggest."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.ndimage import binary_erosion

from rsseg_tf.teaching.features.scene_features import SceneFeatures, each_window
from rsseg_tf.teaching.features.windows import Window

EDGE = 3  # patches from the image's edge, whose features are odd only for lack of surroundings


class Candidates(NamedTuple):
    """The patches of one window, as (rows, columns, ...)."""

    cells: np.ndarray
    prior: np.ndarray
    centres: np.ndarray  # column and row, in the model's pixels
    counted: np.ndarray  # which belong to this window, have data, and lie in the area
    inner: np.ndarray  # which are well away from the image's edge and from nodata


def _candidates(features: SceneFeatures, window: Window) -> Candidates:
    (cells, prior), patch = features.store.of(window.x), features.extractor.patch
    rows, columns = cells.shape[:2]
    means = prior.astype(np.float32).reshape(len(prior), rows, patch, columns, patch).mean((2, 4))
    corner = np.reshape(window.box[:2], (2, 1, 1))
    ys, xs = np.indices((rows, columns)) * patch + patch // 2 + 0.5 + corner
    core = features.windows.core(window.place)
    counted = (core.top < ys) & (ys < core.bottom) & (core.left < xs) & (xs < core.right)
    counted &= (valid := window.valid[patch // 2 :: patch, patch // 2 :: patch])
    counted &= shapely.contains_xy(features.windows.outline, xs, ys)
    height, width = features.reader.grid.box.shape
    inner = np.minimum.reduce([xs, ys, width - xs, height - ys]) > EDGE * patch
    inner &= binary_erosion(valid, np.ones((3, 3)), EDGE - 1, border_value=1)
    return Candidates(cells, np.moveaxis(means, 0, -1), np.stack([xs, ys], -1), counted, inner)


def pool_of(features: SceneFeatures) -> list[Candidates]:
    found = each_window(
        features.windows,
        features.surveyed,
        lambda window: _candidates(features, window),
        "reading features",
    )
    return list(found)
