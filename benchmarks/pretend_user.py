"""A scene's true labels in the place of a user who marks spots."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.evaluation.scores import class_scores, confusion_matrix
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.maps.legends import ring_style
from rsseg_tf.raster.scene import Scene
from rsseg_tf.vector.writing.layer_file import write_layer

RADIUS = 6  # of a dab, in the pixels that are learnt from
LEAST_SHARE = 0.01  # of a scene; a rarer class is neither marked nor scored


class Dab(NamedTuple):
    """A disc that keeps inside its class, in the image's own pixels."""

    row: int
    column: int
    radius: float
    kind: int  # the index of its class


class PretendUser:
    """`shrink` is by how much the image is learnt coarser."""

    def __init__(self, dataset: Dataset, scene: Scene, shrink: float) -> None:
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, replace(dataset_view(dataset), heights=()))
            box, self.grid = reader.native.box, reader.native
            labels = np.where(reader.has_data(box), reader.labels(dataset.table).read(box), IGNORE)
        counts = np.bincount(labels[labels != IGNORE])
        self.classes = np.flatnonzero(counts >= LEAST_SHARE * counts.sum())
        self.truth = np.where(np.isin(labels, self.classes), labels, IGNORE).astype(np.uint8)
        self.names, self._shrink = dataset.table.names, shrink
        self._depth = np.zeros(self.truth.shape, np.float32)
        for index in self.classes:
            self._depth += ndimage.distance_transform_edt(self.truth == index)

    def marks(self, places: Iterable[Any]) -> list[Dab]:
        """Answer at each row and column, unless the truth does not know."""
        pixels = [(int(row), int(column)) for row, column in places]
        return [
            Dab(*at, min(RADIUS * self._shrink, self._depth[at] - 0.5), int(self.truth[at]))
            for at in pixels
            if self.truth[at] != IGNORE
        ]

    def first(self, rng: np.random.Generator, each: int = 5) -> list[Dab]:
        """Mark random places of each class, in its wider half if a whole dab fits in few."""
        places = []
        for index in self.classes:
            depth = np.where(self.truth == index, self._depth, 0)
            deep = min(RADIUS * self._shrink, np.median(depth[depth > 0]))
            places += list(rng.choice(np.argwhere(depth >= deep), each))
        return self.marks(places)

    def anywhere(self, rng: np.random.Generator, count: int) -> list[Dab]:
        return self.marks(rng.choice(np.argwhere(self.truth != IGNORE), count))

    def corrections(self, labels: np.ndarray, count: int) -> list[Dab]:
        """Mark the middles of a map's largest errors."""
        step = max(2, round(2 * self._shrink))
        wrong = ((labels != self.truth) & (self.truth != IGNORE))[::step, ::step]
        depth = ndimage.distance_transform_edt(np.pad(wrong, 1))[1:-1, 1:-1]
        (rows, columns), places = np.indices(depth.shape), list[Any]()
        while len(places) < count and depth.any():
            row, column = np.unravel_index(depth.argmax(), depth.shape)
            places.append((row * step, column * step))
            depth[np.hypot(rows - row, columns - column) < 3 * depth[row, column] + 6] = 0
        return self.marks(places)

    def save(self, dabs: Sequence[Dab], file: Path) -> Path:
        rows, columns, radii, indices = np.array(dabs).T
        discs = shapely.buffer(shapely.points(columns + 0.5, rows + 0.5), radii)
        names = {"class": np.array(self.names, object)[indices.astype(int)]}
        file.unlink(missing_ok=True)
        write_layer(file, self.grid, discs, names, ring_style("class"), "Polygon")
        return file

    def ious(self, labels: np.ndarray, where: tuple[slice, slice] | np.ndarray) -> np.ndarray:
        """Return each class's IoU. `labels` are a map's pixels at `where`."""
        return class_scores(confusion_matrix(self.truth[where], labels, len(self.names)))["iou"]
