"""Stepping through the check points of the finished map, whose answers are kept at once."""

import threading
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import shapely

from rsseg_tf.app.results import Results
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.points.check_points import check_points
from rsseg_tf.evaluation.points.scoring import score_points
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.vector.shapes.layers import layer_names
from rsseg_tf.vector.shapes.marks import read_marks
from rsseg_tf.vector.writing.feature_rows import editing


class MapCheck:
    """Each map, and each number of points, gets a file of its own, so earlier answers stay."""

    def __init__(self, results: Results) -> None:
        self._results, self._turn = results, threading.Lock()

    @property
    def file(self) -> Path | None:
        name = Path(str(self._results.recorded.get("check", ""))).name
        return path if (path := self._results.run.path / name).is_file() else None

    @property
    def wanted(self) -> int | None:
        """The number of points that the check under way was asked to have."""
        return self._results.recorded.get("points") if self.file else None

    def _begun(self) -> Path:
        if (file := self.file) is None:
            raise InputError("this map has no check points yet; choose Check the map")
        return file

    def points(self, wanted: int) -> dict[str, Any]:
        """Return the map's classes, and its points with their answers so far."""
        map_file, run = self._results.file("map"), self._results.run
        with self._turn, ExitStack() as stack:
            if self.wanted != wanted:
                names = (f"check_{n}.gpkg" if n > 1 else "check.gpkg" for n in count(1))
                seed, name = next(p for p in enumerate(names) if not (run.path / p[1]).exists())
                check_points(map_file, run.path / name, count=wanted, seed=seed)
                run.record(page=self._results.recorded | {"check": name, "points": wanted})
            reader = MapReader(stack, map_file, None)
            marks = read_marks(file := self._begun(), reader.grid, map_file)
        places = shapely.get_coordinates(marks.shapes).tolist()
        points = [
            {"id": int(own), "x": x, "y": y, "answer": name}
            for own, (x, y), name in zip(marks.ids, places, marks.names, strict=True)
        ]
        return {"file": file.name, "classes": reader.table.names, "points": points}

    def answer(self, file: str, point: int, name: str | None) -> None:
        with self._turn:
            if (path := self._begun()).name != file:
                raise InputError("other points have been drawn since; choose Check the map")
            layer = layer_names(path)[0]
            with editing(path) as tables:
                if (row := (table := tables(layer)).row(point)) is None:
                    raise InputError(f"{path.name}: has no point {point}")
                table.replace(row, row | {"class": name})

    def scores(self) -> dict[str, Any]:
        with self._turn:
            return score_points(self._begun(), self._results.file("map"), None, None, None)
