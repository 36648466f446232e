"""How large the objects are that points mark, which the points themselves do not say."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.grids.boxes import Box

SCENES, POINTS = 32, 256  # that are looked at, for each class
RADII = np.geomspace(1, 128, 29)  # pixels
CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)
CLOSE = 25  # the percentile of the distances between neighbours that bounds an object's width
UNKNOWN = 10.0  # pixels


def point_widths(dataset: Dataset, view: View) -> dict[int, float]:
    """Return a usual object's width in the pixels of `view`, for each class of points.

    Objects are no wider than close neighbours are apart. Where they are sparse, that says little,
    so the width is also measured on the image.
    """
    gaps, rings = (
        {index: list[np.ndarray]() for index in dataset.table.point_indices} for _ in "ab"
    )
    for index, own_gaps, own_rings in _measurements(dataset, view):
        gaps[index].append(own_gaps)
        rings[index].append(own_rings)
    widths = dict.fromkeys(gaps, UNKNOWN)
    for index in (index for index in gaps if gaps[index]):
        apart = np.percentile(np.concatenate(gaps[index]), CLOSE, method="lower")
        width = min(apart, width_in_image(np.concatenate(rings[index])))
        widths[index] = float(width) if np.isfinite(width) else UNKNOWN
    return widths


def width_in_image(rings: np.ndarray) -> float:
    """Return the width within which the ground around points differs from that further away.

    `rings` are the (points, RADII, CIRCLE, bands) values around them, with NaN for nodata.
    """
    values = np.ma.masked_invalid(rings.swapaxes(0, 1).reshape(len(RADII), -1, rings.shape[-1]))
    # Cars of all colours have the mean of asphalt, but not its spread.
    moments = np.ma.stack([values.mean(1), values.std(1)], 1) / (values.std((0, 1)) + 1e-9)
    moments = moments[known := values.count(1).min(1) >= len(CIRCLE)].filled()
    if len(moments) < 2:
        return np.inf
    contrast = np.linalg.norm(moments - moments[-3:].mean(0), axis=(1, 2))
    strongest = int(contrast.argmax())
    faded = np.flatnonzero(contrast[strongest:] < contrast[strongest] / 2)
    return float(2 * RADII[known][strongest + faded[0]]) if len(faded) else np.inf


def _measurements(dataset: Dataset, view: View) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield a class, its points' distances to their neighbours, and the rings around some."""
    rng, scenes = np.random.default_rng(0), dataset.split("train", labelled=True)
    wanted = dict.fromkeys(dataset.table.point_indices, min(SCENES, len(scenes)))
    each = -(-POINTS // min(SCENES, len(scenes)))
    for scene in (scenes[index] for index in rng.permutation(len(scenes))):
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, replace(view, heights=()))
            points = reader.points(dataset.table)
            zoom = np.divide(reader.native.box.shape, reader.grid.box.shape)[::-1]
            inside = shapely.contains_xy(reader.region.outline, points.xy * zoom)
            for index in [index for index, left in wanted.items() if left]:
                if len(xy := points.xy[inside & (points.indices == index)]):
                    wanted[index] -= 1
                    rings = [_rings(reader, *point) for point in rng.permutation(xy)[:each]]
                    yield index, KDTree(xy).query(xy, [2])[0][:, 0], np.array(rings)
        if not any(wanted.values()):
            return


def _rings(reader: SceneReader, x: float, y: float) -> np.ndarray:
    box = Box(int(y), int(x), int(y) + 1, int(x) + 1).grown(int(RADII[-1]) + 1)
    data, valid = reader.read(part := box.clipped(reader.grid.box))
    pixels = np.full((len(data), *box.shape), np.nan, np.float32)
    pixels[:, *part.within(box)] = np.where(valid, data, np.nan)
    places = complex(x - box.left, y - box.top) + RADII[:, None] * CIRCLE
    return np.moveaxis(pixels[:, places.imag.astype(int), places.real.astype(int)], 0, -1)
