"""Regularizing polygons one after the other, so that none overlaps another."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.support.outputs import scratch_beside, write_failure
from rsseg_tf.vector.polygons.square_corners import squared

LARGEST_METRES, LARGEST_PIXELS = 12.0, 60  # see `squared`; the second without a pixel size
CLEARANCE = 1e-3  # pixels between neighbours, so that rounding cannot make them overlap


class _ShapeIndex:
    """Shapes on disk, found by their place."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self._database, self._name = database, name
        database.execute(f"CREATE VIRTUAL TABLE {name} USING rtree(id, x0, x1, y0, y1, +shape)")

    def add(self, shape: shapely.Geometry) -> None:
        if not shape.is_empty:
            west, south, east, north = shape.bounds
            row = (west, east, south, north, shape.wkb)
            self._database.execute(f"INSERT INTO {self._name} VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def near(self, shape: shapely.Geometry) -> dict[int, shapely.Geometry]:
        query = f"SELECT id, shape FROM {self._name} WHERE x1>=? AND y1>=? AND x0<=? AND y0<=?"
        rows = sorted(self._database.execute(query, shape.bounds))
        shapely.prepare(shape)
        found = {key: shapely.from_wkb(content) for key, content in rows}
        return {key: own for key, own in found.items() if shape.intersects(own)}

    def remove(self, keys: list[int]) -> None:
        self._database.executemany(f"DELETE FROM {self._name} WHERE id=?", [(key,) for key in keys])


@contextmanager
def _database(target: Path) -> Iterator[sqlite3.Connection]:
    with scratch_beside(target) as folder:
        try:
            with closing(sqlite3.connect(folder / "shapes")) as database:
                database.executescript("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF")
                yield database
        except sqlite3.Error as error:
            raise write_failure(target, error) from error


def _polygons(shape: shapely.Geometry) -> list[shapely.Polygon]:
    return [part for part in shapely.get_parts(shape) if part.area > 1e-6]


class Regularizer:
    """Works in the pixels of `grid`, and keeps what is done on disk beside `target`."""

    def __init__(self, stack: ExitStack, target: Path, grid: Grid, grain: float = 1.0) -> None:
        database = stack.enter_context(_database(target))
        self._done, self._traced = _ShapeIndex(database, "done"), _ShapeIndex(database, "traced")
        height, width = grid.pixel_sides or (1.0, 1.0)
        self._stretch = np.array([width / height, 1])  # right angles are those on the ground
        self._grain, self._frame = max(grain, 1.0), shapely.box(0, 0, grid.width, grid.height)
        in_metres = LARGEST_METRES / height if grid.pixel_sides else 0
        self._largest = max(in_metres, LARGEST_PIXELS * self._grain / (1 + bool(in_metres)))

    def squared(self, shapes: np.ndarray) -> np.ndarray:
        """Return a polygon for each shape. It is empty if its neighbours have left it no room."""
        result = np.empty(len(shapes), object)
        for index in np.argsort(-shapely.area(shapes), kind="stable"):
            upright = shapely.transform(shapes[index], lambda xy: xy * self._stretch)
            shape = squared(upright, self._grain, self._largest)
            shape = shapely.make_valid(shapely.transform(shape, lambda xy: xy / self._stretch))
            shape = shape if self._frame.covers(shape) else shape & self._frame
            for other in self._done.near(shape).values() if not shape.is_empty else ():
                shape -= other.buffer(CLEARANCE, join_style="mitre")
            result[index] = max(_polygons(shape), key=lambda p: p.area, default=shapely.Polygon())
            self._done.add(result[index])
            self._traced.add(shapes[index])
        return result

    def around(self, shape: shapely.Polygon) -> list[shapely.Polygon]:
        """Fit a polygon of another class to the squared ones: it gives way, and fills gaps."""
        gaps = self._traced.near(shape)
        self._traced.remove(list(gaps))
        freed = [part for own in gaps.values() for part in _polygons(own - self._taken(own))]
        for part in (part for part in freed if not shape.intersects(part)):
            self._traced.add(part)  # for another neighbour
        grown = shapely.union_all([shape, *(part for part in freed if shape.intersects(part))])
        return _polygons((grown - self._taken(grown)).simplify(CLEARANCE / 10))

    def _taken(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Return the squared polygons near `shape`, with the clearances between them closed."""
        near = list(self._done.near(shape).values())
        return shapely.union_all(shapely.buffer(near, 2 * CLEARANCE, join_style="mitre"))
