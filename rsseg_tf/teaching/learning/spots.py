"""Samples cut into spots of about a patch, each as a mix of the patches that decide its pixels."""

from collections import defaultdict
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.teaching.features.embedding import around
from rsseg_tf.teaching.features.ground import Ground, each_place
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.learning.samples import Samples

SIDE, STEP = 14, 2  # pixels across a spot, and between those of it that are looked at
PER_SAMPLE, MOST = 24, 900  # spots; a fit costs the cube of their number
PATCHES = 4  # that a spot keeps


class Spots(NamedTuple):
    """One row for each spot, in the order of their samples."""

    owners: np.ndarray  # the index of its sample
    patches: np.ndarray  # (PATCHES, features)
    weights: np.ndarray  # (PATCHES,), which add up to 1
    prior: np.ndarray  # the probabilities of the model to correct
    places: list[Place]


def _points(shape: shapely.Geometry) -> np.ndarray:
    """Return points all over a shape, the further apart the larger it is."""
    found = [np.empty((0, 2))]
    for part in shapely.get_parts(shapely.get_parts(shape)):
        if part.is_empty:
            continue
        if part.area > 0:
            west, south, east, north = part.bounds
            step = max(STEP, ((east - west) * (north - south) / 20_000) ** 0.5)
            xs, ys = np.meshgrid(np.arange(west + 1, east, step), np.arange(south + 1, north, step))
            inside = np.column_stack([xs.ravel(), ys.ravel()])[
                shapely.contains_xy(part, xs, ys).ravel()
            ]
            found.append(
                inside if len(inside) else shapely.get_coordinates(part.point_on_surface())
            )
        else:
            found.append(shapely.get_coordinates(part.segmentize(max(STEP, part.length / 2000))))
    return np.concatenate(found)


def _cut(shape: shapely.Geometry) -> list[np.ndarray]:
    """Return the points of each spot, in an order in which the first few are spread evenly."""
    if not len(points := _points(shape)):
        return []
    cells, owners, sizes = np.unique(
        (points - points.min(0)) // SIDE, axis=0, return_inverse=True, return_counts=True
    )
    # The slivers along an outline are the likeliest to hold another class.
    order = np.argsort(cells @ (0.7548776662, 0.5698402910) % 1)
    order = order[sizes[order] >= sizes.max() / 4]
    return [points[owners.ravel() == cell] for cell in order[:PER_SAMPLE]]


def _chosen(samples: Samples, shapes: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Take spots from the classes in turn, and within each from its samples, the newest first."""
    queues = []
    for index in np.unique(samples.classes):
        owners = np.flatnonzero(samples.classes == index)[::-1]
        if len(owners) > MOST:
            owners = owners[np.linspace(0, len(owners) - 1, MOST).astype(int)]
        cuts = [[(int(owner), spot) for spot in _cut(shapes[owner])] for owner in owners]
        queues.append([spot for turn in zip_longest(*cuts) for spot in turn if spot])
    taken = [spot for turn in zip_longest(*queues) for spot in turn if spot][:MOST]
    return sorted(taken, key=lambda spot: spot[0])


def spots_of(ground: Ground, samples: Samples) -> Spots:
    """Spots that lie on nodata are left out."""
    windows, patch = ground.windows, ground.body.patch
    frame = shapely.box(0, 0, windows.reader.grid.width, windows.reader.grid.height)
    shapes = shapely.intersection(shapely.make_valid(windows.shapes(samples.shapes)), frame)
    chosen, by_place = _chosen(samples, shapes), defaultdict(list)
    for number, (_, points) in enumerate(chosen):
        by_place[windows.owner(*points.mean(0))].append(number)

    def read(place: Place) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        if (prepared := ground.prepared(place)) is None:
            return []
        (valid, cells, prior, shares), box = prepared, windows.box(place)
        numbers = around(np.arange(cells[..., 0].size).reshape(*cells.shape[:2], 1))[..., 0]
        last = np.array(box.clipped(windows.reader.grid.box).shape) - 1
        found = []
        for number in by_place[place]:
            at = np.clip(chosen[number][1][:, ::-1].astype(int) - box[:2], 0, last)
            rows, columns = at[valid[*at.T]].T
            if len(rows):
                cell = (rows // patch, columns // patch)
                own = shares[*cell, :, rows % patch * patch + columns % patch]
                says = np.bincount(numbers[cell].ravel(), own.ravel(), PATCHES)
                best = np.argsort(-says, kind="stable")[:PATCHES]
                patches = cells.reshape(-1, cells.shape[2])[best % cells[..., 0].size]
                mean = prior[:, rows, columns].mean(1, np.float32)
                found.append((number, patches, says[best] / says[best].sum(), mean))
        return found

    results = each_place(sorted(by_place), read, "looking at the samples")
    rows = sorted((row for found in results for row in found), key=lambda row: row[0])
    owners = np.array([chosen[row[0]][0] for row in rows], int)
    patches, weights, prior = (np.array([row[i] for row in rows], np.float32) for i in (1, 2, 3))
    return Spots(owners, patches, weights, prior, sorted(by_place))
