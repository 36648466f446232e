"""A map's classes as the strata of a sample: their areas, and random pixels of each."""

import zlib

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.ground_area import GroundArea
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.support.console import progress, tracking

ENOUGH = 50  # points in a stratum, which give its user's accuracy to within about 0.1


def allocation(areas: np.ndarray, pixels: np.ndarray, count: int) -> np.ndarray:
    """Share out `count` points. Small strata get a floor, and the rest goes by area.

    The floor takes at most half, as the uncertainty of areas comes mostly from the large strata.
    """
    floor = max(2, min(ENOUGH, count // (2 * int(np.count_nonzero(pixels)))))
    given = np.minimum(floor, pixels)
    for _ in range(min(count, pixels.sum()) - given.sum()):
        given[np.argmax(np.where(given < pixels, areas / (given + 0.5), -1))] += 1
    return given


class Strata:
    """One pass over a map, strip by strip. `digest` tells it from other maps."""

    def __init__(self, reader: MapReader) -> None:
        if len((table := reader.table).area_indices) == 1:
            counted = listing(table.names[index] for index in table.point_indices)
            raise InputError(
                f"{reader.path}: has no areas to check, as {counted} is counted by points. Mark "
                "all objects on some images, make a dataset file with `init --objects`, and "
                "give that to `evaluate` with `--objects FILE`"
            )
        self._reader, self._ground = reader, GroundArea(reader.grid)
        self._boxes, classes = list(reader.grid.box.strips()), len(reader.table)
        self._pixels = np.zeros((len(self._boxes), classes), np.int64)
        self._areas, checksum = np.zeros(self._pixels.shape), 0
        with progress("measuring the map", len(self._boxes)) as advance:
            for index, box in enumerate(self._boxes):
                labels, each = reader.read(box).ravel(), self._ground.of(box)
                self._pixels[index] = np.bincount(labels, minlength=IGNORE)[:classes]
                self._areas[index] = (
                    np.bincount(labels, each.ravel(), IGNORE)[:classes]
                    if isinstance(each, np.ndarray)
                    else self._pixels[index] * each
                )
                # Of where the classes change, so that the order of a class table does not matter.
                checksum = zlib.crc32(np.packbits(labels[1:] != labels[:-1]).data, checksum)
                advance()
        self.pixels, self.areas = self._pixels.sum(0), self._areas.sum(0)
        self.in_metres, self.digest = self._ground.in_metres, f"map {checksum:08x}"
        if not self.areas.any():
            raise InputError(f"{reader.path}: is nodata everywhere")

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return (N, 2) centres of different pixels, each as likely as its area, shuffled."""
        wanted = np.zeros_like(self._pixels)
        for stratum, count in enumerate(counts):
            own, most = wanted[:, stratum], self._pixels[:, stratum]
            while (left := count - own.sum()) > 0:
                room = self._areas[:, stratum] * (1 - own / np.maximum(most, 1))
                own[:] = np.minimum(own + rng.multinomial(left, room / room.sum()), most)
        points = []
        strips = [pair for pair in zip(self._boxes, wanted, strict=True) if pair[1].any()]
        with tracking("drawing points", strips) as unread:
            for box, own in unread:
                labels, each = self._reader.read(box).ravel(), self._ground.of(box)
                for stratum in np.flatnonzero(own).tolist():
                    places, shares = np.flatnonzero(labels == stratum), None
                    if isinstance(each, np.ndarray):
                        shares = (weights := each.ravel()[places].astype(float)) / weights.sum()
                    chosen = rng.choice(places, own[stratum], replace=False, p=shares)
                    rows, columns = np.divmod(chosen, box.shape[1])
                    points.append(np.column_stack([columns + box.left, rows + box.top]) + 0.5)
        return rng.permutation(np.concatenate(points))
