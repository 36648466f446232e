"""Stepping through the check points of the finished map, whose answers are kept at once."""

import threading
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.page_record import CheckRecord, page_of
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.results import Results
from rsseg_tf.app.sample_file import WAIT
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.assessment.check_points import check_points
from rsseg_tf.evaluation.assessment.scoring import score_points
from rsseg_tf.evaluation.assessment.strata import Strata, allocation
from rsseg_tf.evaluation.reference import NONE_OF_THESE
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.legends import ring_style
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.annotations import Annotations, as_drawn, read_annotations
from rsseg_tf.vector.shapes.layers import open_layer
from rsseg_tf.vector.writing.feature_rows import editing
from rsseg_tf.vector.writing.geopackage import restyle


class MapCheck:
    """A check belongs to the regions of a map, whatever their names and colours.

    A map with other regions gets a file of its own, so earlier answers stay.
    """

    def __init__(self, results: Results, classes: ClassList) -> None:
        self._results, self._run, self._classes = results, results.run, classes
        self._turn = threading.RLock()

    @property
    def wanted(self) -> int | None:
        """The number of points that the last check was asked to have."""
        checks = self._run.last["page"]["checks"]
        return checks[-1]["points"] if checks else None

    def _keep(self, check: CheckRecord) -> CheckRecord:
        others = [own for own in page_of(self._run).checks if own.file != check.file]
        self._run.record_page(checks=[own.model_dump() for own in (*others, check)])
        return check

    def _named(self, file: str) -> CheckRecord:
        if not (found := [own for own in page_of(self._run).checks if own.file == file]):
            raise Refused("that check is gone; choose Check the map")
        return found[0]

    def _ids(self, names: list[str]) -> dict[str, str]:
        """Return the map's names for its classes, by their ids on the page."""
        then = {name: own for own, name in (self._run.last.get("class_ids") or {}).items()}
        now = {own.name: own.id for own in self._classes.entries}
        return {then.get(name) or now.get(name, name): name for name in names}

    def _of(self, strata: Strata, names: list[str]) -> CheckRecord | None:
        """Return the check of a map, with its answers in that map's names."""
        for check in reversed(page_of(self._run).checks):
            if (path := self._run.path / check.file).is_file():
                drawn = open_layer(path, path.stem).read(DRAWN_FROM).values
                if set(drawn) == {strata.digest}:
                    return self._renamed(check, self._ids(names))
        return None

    def _renamed(self, check: CheckRecord, names: dict[str, str]) -> CheckRecord:
        if names == check.names:
            return check
        path = self._run.path / check.file
        new = {folded(old): names.get(own, old) for own, old in check.names.items()}
        with editing(path, WAIT) as tables:
            for row in (table := tables(path.stem)).rows():
                if row["class"] and (name := new.get(folded(row["class"]))):
                    table.replace(row, row | {"class": name})
            restyle(tables.database, path.stem, ring_style("point", list(names.values())))
            return self._keep(check.model_copy(update={"names": names}))

    def follow(self) -> None:
        """Bring the check into line with a new map. If that fails, opening it tries again."""
        if self.wanted:
            with self._turn, suppress(InputError), ExitStack() as stack:
                reader = MapReader(stack, self._results.file("map"), None)
                self._of(Strata(reader), reader.table.names)

    def points(self, wanted: int) -> dict[str, Any]:
        """Return the possible answers, and the map's points with their answers so far."""
        map_file, folder = self._results.file("map"), self._run.path
        with self._turn, ExitStack() as stack:
            self._run.check_place()
            strata = Strata(reader := MapReader(stack, map_file, None))
            if (check := self._of(strata, reader.table.names)) is None:
                names = (f"check_{n}.gpkg" if n > 1 else "check.gpkg" for n in count(1))
                seed, name = next(p for p in enumerate(names) if not (folder / p[1]).exists())
                check_points(map_file, folder / name, count=wanted, seed=seed)
                check = CheckRecord(file=name, points=wanted, names=self._ids(reader.table.names))
            check = self._keep(check.model_copy(update={"points": wanted}))
            path, grid = folder / check.file, reader.grid
            annotations = read_annotations(path, grid, map_file, "class", path.stem)
            if len(annotations.keys) < wanted:
                _extend(path, annotations, strata, grid, wanted)
                annotations = read_annotations(path, grid, map_file, "class", path.stem)
        ids = {folded(name): own for own, name in check.names.items()}
        places = shapely.get_coordinates(annotations.shapes).tolist()
        points = [
            {"id": key, "x": x, "y": y, "answer": name and ids.get(folded(name), name)}
            for (_, key), (x, y), name in zip(
                annotations.keys, places, annotations.names, strict=True
            )
        ]
        reached = max((at + 1 for at, name in enumerate(annotations.names) if name), default=0)
        return {
            "file": check.file,
            "classes": check.names,
            "other": NONE_OF_THESE,
            "points": points[: max(wanted, reached)],
        }

    def answer(self, file: str, point: int, class_id: str | None) -> None:
        with self._turn:
            self._run.check_place()
            name, path = self._named(file).names.get(class_id or ""), self._run.path / file
            if not path.is_file():
                raise InputError(f"{path}: was moved or deleted; put it back")
            with editing(path, WAIT) as tables:
                if (row := (table := tables(path.stem)).row(point)) is None:
                    raise Refused(f"{file}: has no point {point}")
                table.replace(row, row | {"class": class_id and (name or NONE_OF_THESE)})

    def scores(self, file: str) -> dict[str, Any]:
        map_file = self._results.file("map")
        with self._turn, ExitStack() as stack:
            reader = MapReader(stack, map_file, None)
            check = self._of(Strata(reader), reader.table.names)
            if check is None or check.file != file:
                raise Refused("there is a new map since; go back, and choose Check the map")
            found = score_points(self._run.path / file, map_file, None, "class", None)
        return found | {"classes": check.names}


def _extend(path: Path, annotations: Annotations, strata: Strata, grid: Grid, wanted: int) -> None:
    """Add the first points of a new draw, so that each stratum's sample stays a random one."""
    rng, have = np.random.default_rng(len(annotations.keys)), len(annotations.keys)
    drawn = strata.draw(allocation(strata.areas, strata.pixels, wanted), rng)
    taken = set(map(tuple, shapely.get_coordinates(annotations.shapes).astype(int).tolist()))
    new = drawn[[tuple(own) not in taken for own in drawn.astype(int).tolist()]][: wanted - have]
    points = as_drawn(shapely.points(new), grid, annotations)
    with editing(path, WAIT) as tables:
        table = tables(path.stem)
        for number, point in enumerate(points, have + 1):
            table.add(point, {"point": number, DRAWN_FROM: strata.digest})
