"""The windows in which `predict` reads a scene, one at a time and in any order."""

import math
import threading
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.inference.predictor import grid_of
from rsseg_tf.inference.windows.sliding_window import network_input
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import progress

Place = tuple[int, int]  # a window's row and column among the others
ALL_OF, SURVEYED = 64, 40  # so many windows are all looked at; of more, only so many
SOME_DATA = 0.05  # of a window, for it to stand for the image


class Window(NamedTuple):
    place: Place
    box: Box  # in the model's pixels; it may reach beyond the scene
    x: np.ndarray
    valid: np.ndarray


class Windows:
    """`shapes` go from the image's own pixels to the model's. Any thread may `read`."""

    def __init__(self, reader: SceneReader, metadata: ModelMetadata) -> None:
        self.reader, self._means, self._reading = reader, metadata.means, threading.Lock()
        self.zoom = np.divide(reader.grid.box.shape, reader.native.box.shape)[::-1]
        self._is_fitted = (grid := grid_of(metadata)).margin is not None
        self.spans = spans = [grid.spans(length) for length in reader.grid.box.shape]
        self._starts = [np.array([span.start for span in own]) for own in spans]
        self._size = (spans[0][0].size, spans[1][0].size)
        # Each pixel belongs to the window in which it lies most central.
        self._cuts = [
            np.array([0, *(starts[1:] + starts[:-1] + size) // 2, length])
            for starts, size, length in zip(
                self._starts, self._size, reader.grid.box.shape, strict=True
            )
        ]
        reader.require_region()
        self.outline = self.shapes(reader.region.outline)
        shapely.prepare(self.outline)
        self.places = self._meeting(self.outline)

    def shapes(self, native: np.ndarray) -> np.ndarray:
        return shapely.transform(native, partial(np.multiply, self.zoom))

    def _meeting(self, outline: shapely.Geometry) -> list[Place]:
        """In an order in which the first few, however many, are spread evenly."""
        (down, across) = self._cuts
        rows, columns = np.indices((len(down) - 1, len(across) - 1)).reshape(2, -1)
        order = np.argsort((rows * 0.7548776662 + columns * 0.5698402910 + 0.5) % 1)
        cores = shapely.box(across[columns], down[rows], across[columns + 1], down[rows + 1])
        order = order[shapely.intersects(outline, cores)[order]]
        order = order[~shapely.touches(outline, cores[order])]
        return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))

    def owner(self, x: float, y: float) -> Place:
        row, column = (
            int(np.searchsorted(cuts[1:-1], at, "right"))
            for cuts, at in zip(self._cuts, (y, x), strict=True)
        )
        return row, column

    def showing(self, box: Box) -> list[Place]:
        """Return the windows with a say in a box of the model's pixels, the most central first."""
        rows, columns = (
            [at for at, own in enumerate(spans) if own.last > box[a] and own.first < box[a + 2]]
            for a, spans in enumerate(self.spans)
        )
        if not rows or not columns:
            return []
        inside = [
            p
            for p in self.places
            if rows[0] <= p[0] <= rows[-1] and columns[0] <= p[1] <= columns[-1]
        ]
        return sorted(inside, key=partial(math.dist, (np.mean(rows), np.mean(columns))))

    def box(self, place: Place) -> Box:
        top, left = (int(starts[at]) for starts, at in zip(self._starts, place, strict=True))
        return Box(top, left, top + self._size[0], left + self._size[1])

    def core(self, place: Place) -> Box:
        """Return the pixels that belong to a window."""
        (top, bottom), (left, right) = (
            c[at : at + 2].tolist() for c, at in zip(self._cuts, place, strict=True)
        )
        return Box(top, left, bottom, right)

    def alone(self, place: Place) -> Box:
        """Return the image's own pixels that can be mapped without any other window."""
        ends = []
        for starts, size, at, zoom in zip(
            self._starts, self._size, place, self.zoom[::-1], strict=True
        ):
            first = (starts[at - 1] + size + 1) / zoom if at else 0
            last = (starts[at + 1] - 1 if at + 1 < len(starts) else starts[at] + size) / zoom
            ends.append((int(np.ceil(first)), int(last)))
        (top, bottom), (left, right) = ends
        return Box(top, left, bottom, right).clipped(self.reader.native.box)

    def pixels(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        with self._reading:
            return self.reader.read(self.box(place).clipped(self.reader.grid.box))

    def read(self, place: Place) -> Window:
        data, valid = self.pixels(place)
        x = network_input(data, valid, self._size, self._means, self._is_fitted)
        beyond = [(0, whole - own) for whole, own in zip(self._size, valid.shape, strict=True)]
        return Window(place, self.box(place), x, np.pad(valid, beyond))

    def survey(self) -> Iterator[tuple[Place, np.ndarray, np.ndarray]]:
        """Yield some windows with data from all over the scene, with their `pixels`."""
        is_small = len(self.places) <= ALL_OF
        left, slivers = ALL_OF if is_small else SURVEYED, []
        with progress("looking for data", len(self.places)) as advance:
            for place in self.places:
                data, valid = self.pixels(place)
                advance()
                if valid.mean() > (0 if is_small else SOME_DATA):
                    yield place, data, valid
                    if (left := left - 1) == 0:
                        return
                elif valid.any():
                    slivers.append(place)
        for place in slivers[:left]:
            yield place, *self.pixels(place)
