"""Samples cut into spots of about a patch, each as a mix of the patches that decide its pixels."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.teaching.features.embedding import around
from rsseg_tf.teaching.features.scene_features import SceneFeatures, each_place
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.learning.samples import Samples

SIDE, STEP = 14, 2  # pixels across a spot, and between those of it that are looked at
PER_SAMPLE, MOST = 24, 900  # spots; a fit costs the cube of their number
PATCHES = 4  # that a spot keeps
SCATTER = (0.7548776662, 0.5698402910)  # a low-discrepancy sequence in the plane
FIRST = 5  # samples of each class, which count in full
NEWEST = 10  # samples of each class, which are learnt from however many there are


class PatchSamples(NamedTuple):
    """One row for each spot, in the order of their samples."""

    owners: np.ndarray  # the index of its sample
    patches: np.ndarray  # (PATCHES, features)
    weights: np.ndarray  # (PATCHES,), which add up to 1
    prior: np.ndarray  # the probabilities of the model to correct
    places: list[Place]
    blank: list[int]  # the samples that lie on nodata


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
    order = np.argsort(cells @ SCATTER % 1)
    order = order[sizes[order] >= sizes.max() / 4]
    return [points[owners.ravel() == cell] for cell in order[:PER_SAMPLE]]


class _PatchSample(NamedTuple):
    place: Place
    points: np.ndarray


_Row = tuple[np.ndarray, np.ndarray, np.ndarray]  # a spot's patches, weights and prior
_Key = tuple[bytes, int]  # a sample's shape, and the number of its spot


def classes_in_order(classes: np.ndarray) -> list[int]:
    """Return the classes by their first samples, so that their names decide nothing."""
    return list(dict.fromkeys(classes.tolist()))


def _by_priority(owners: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Put the first and the newest samples first, and then the others from all over the image.

    A sample's rank follows from its place alone, so removing one does not reshuffle the rest.
    """
    rank = shapely.bounds(shapes[owners])[:, :2] @ SCATTER % 1
    rank[:FIRST] = rank[-NEWEST:] = -1
    return owners[np.argsort(rank, kind="stable")]


class PatchSampler:
    """It keeps the spots of the last round, so a round reads only those of new samples."""

    def __init__(self, features: SceneFeatures) -> None:
        self._features, grid = features, features.reader.grid
        self._frame = shapely.box(0, 0, grid.width, grid.height)
        self._cuts: dict[bytes, list[_PatchSample]] = {}
        self._rows: dict[_Key, _Row | None] = {}

    def __call__(self, samples: Samples) -> PatchSamples:
        """Take spots from the classes in turn. Those that lie on nodata are left out."""
        queues = [
            self._queue(samples, np.flatnonzero(samples.classes == index))
            for index in classes_in_order(samples.classes)
        ]
        chosen = sorted(islice(_in_turn(queues), MOST))
        self._cuts = {shape: self._cuts[shape] for _, (shape, _) in chosen}
        missing = defaultdict[Place, list[_Key]](list)
        for key in dict.fromkeys(key for _, key in chosen if key not in self._rows):
            missing[self._patch_sample(key).place].append(key)
        for rows in each_place(
            sorted(missing), lambda at: self._read(at, missing[at]), "looking at the samples"
        ):
            self._rows |= rows
        self._rows = {key: self._rows[key] for _, key in chosen}
        found = [(owner, row) for owner, key in chosen if (row := self._rows[key])]
        owners = np.array([owner for owner, _ in found], int)
        patches, weights, prior = (np.array([row[i] for _, row in found], "f4") for i in range(3))
        places = sorted({self._patch_sample(key).place for _, key in chosen})
        blank = sorted({owner for owner, _ in chosen} - set(owners.tolist()))
        return PatchSamples(owners, patches, weights, prior, places, blank)

    def _patch_sample(self, key: _Key) -> _PatchSample:
        return self._cuts[key[0]][key[1]]

    def _queue(self, samples: Samples, owners: np.ndarray) -> Iterator[tuple[int, _Key]]:
        """Yield a spot of each sample, then a second one of each, and so on."""
        further, windows = [], self._features.windows
        for owner in _by_priority(owners, samples.shapes).tolist():
            if (key := samples.shapes[owner].wkb) not in self._cuts:
                shape = shapely.make_valid(windows.shapes(samples.shapes[owner])) & self._frame
                self._cuts[key] = [
                    _PatchSample(windows.owner(*own.mean(0)), own) for own in _cut(shape)
                ]
            patch_samples = [(owner, (key, number)) for number in range(len(self._cuts[key]))]
            yield from patch_samples[:1]
            further.append(patch_samples[1:])
        yield from _in_turn(further)

    def _read(self, place: Place, keys: list[_Key]) -> dict[_Key, _Row | None]:
        found: dict[_Key, _Row | None] = dict.fromkeys(keys)
        if (prepared := self._features.prepared(place)) is None:
            return found
        windows, patch = self._features.windows, self._features.extractor.patch
        (valid, cells, prior, shares), box = prepared, windows.box(place)
        numbers = around(np.arange(cells[..., 0].size).reshape(*cells.shape[:2], 1))[..., 0]
        last = np.array(box.clipped(windows.reader.grid.box).shape) - 1
        for key in keys:
            at = np.clip(self._patch_sample(key).points[:, ::-1].astype(int) - box[:2], 0, last)
            rows, columns = at[valid[*at.T]].T
            if len(rows):
                cell = (rows // patch, columns // patch)
                own = shares[*cell, :, rows % patch * patch + columns % patch]
                says = np.bincount(numbers[cell].ravel(), own.ravel(), PATCHES)
                best = np.argsort(-says, kind="stable")[:PATCHES]
                patches = cells.reshape(-1, cells.shape[2])[best % cells[..., 0].size]
                mean = prior[:, rows, columns].mean(1, np.float32)
                found[key] = (patches, says[best] / says[best].sum(), mean)
        return found


def _in_turn(queues: Iterable[Iterable[tuple[int, _Key]]]) -> Iterator[tuple[int, _Key]]:
    return (spot for turn in zip_longest(*queues) for spot in turn if spot)
