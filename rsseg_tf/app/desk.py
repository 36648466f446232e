"""All that the page works on: one image, its strokes and classes, and one run."""

import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rsseg_tf.app.class_list import FILE, ClassList
from rsseg_tf.app.image_tiles import SIDE, ImageTiles
from rsseg_tf.app.learner import IN_VIEW, Answer, Learner
from rsseg_tf.app.map_check import MapCheck
from rsseg_tf.app.overlay import Overlay, of_file, of_preview
from rsseg_tf.app.results import POLYGONS, SUGGESTIONS, Results
from rsseg_tf.app.sample_file import OWN_FILE, SampleFile, takes_strokes
from rsseg_tf.app.task import Task
from rsseg_tf.errors import InputError, without_secrets
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.saved.runs import locked
from rsseg_tf.support.findings.finding import Log
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.lesson import Lesson, Subject
from rsseg_tf.vector.shapes.coordinates import repaired

FIRST_VIEW, ALL_AT_FIRST = 900, 1700  # the model's pixels: a larger image opens on a part


class Desk:
    """Opening it checks the files and begins the slow work. Any thread may call."""

    def __init__(
        self,
        stack: ExitStack,
        subject: Subject,
        out: Path,
        given: Path | None,
        overwrite: bool,
        log: Log,
    ) -> None:
        self._lesson = lesson = Lesson(stack, subject, IN_VIEW + 16)
        self._log, self._grid, self._naming = log, lesson.reader.native, threading.Lock()
        stack.enter_context(single_pass(1024 * lesson.reader.image.pixel_bytes * self._grid.width))
        self.tiles = ImageTiles(stack, lesson.reader)
        if given and given.resolve() == (out / POLYGONS).resolve():
            raise InputError(f"{given}: is where the map's polygons go; choose another name")
        run = TaughtRun(out, lesson, [given or out / OWN_FILE], overwrite)
        file = given if given and takes_strokes(given) else out / OWN_FILE
        stack.enter_context(locked(out))
        if not takes_strokes(file):
            raise InputError(
                f"{file}: is no GeoPackage with a field `class`; name it with --samples"
            )
        self.classes = ClassList(out / FILE, lesson.known, run.colours)
        self.samples = SampleFile(file, self._grid, lesson.scene.image[0], self.classes.include)
        if given and given != file:
            self.samples.begin_with(given)
        if not run.last:
            run.record(finished=False)
        self.learner = Learner(lesson, self.samples, self.classes, run.check_features)
        stack.callback(self.learner.task.close)
        self.results = Results(lesson, run)
        stack.callback(self.results.close)
        self.check = MapCheck(self.results)

    def about(self) -> dict[str, Any]:
        """Return what stays the same."""
        reader, tiles = self._lesson.reader, self.tiles
        start, shrink = Box.around(reader.require_region()), self._grid.width / reader.grid.width
        if start.area > (ALL_AT_FIRST * shrink) ** 2:
            x, y = map(int, shapely.get_coordinates(reader.region.outline.point_on_surface())[0])
            start = Box(y, x, y, x).grown(int(FIRST_VIEW * shrink / 2)).clipped(start)
        return {
            "name": without_secrets(reader.scene.image[0].name),
            "width": self._grid.width,
            "height": self._grid.height,
            "pixel_sides": reader.pixel_sides,
            "shrink": shrink,
            "start": start,
            "area": None if reader.region.is_whole else reader.region.outline.__geo_interface__,
            "bands": tiles.names,
            "usual_bands": tiles.usual,
            "tile": SIDE,
            "levels": tiles.levels,
            "corrects": self._lesson.known is not None,
            "samples": str(self.samples.path),
            "run": str(self.results.run.path),
        }

    def state(self) -> dict[str, Any]:
        reading, learner, results = self.samples.read(), self.learner, self.results
        is_behind, answer, job = learner.is_behind(reading), learner.answer, results.task
        counts = Counter[str | None]()
        for name, count in Counter(reading.marks.names if reading.marks else ()).items():
            counts[self._class_of(name)] += count
        made = results.recorded
        findings = [own for own in self._log.findings if own.level != "note"]
        return {
            "classes": [
                {
                    "name": name,
                    "color": own,
                    "samples": counts[name],
                    "fixed": name in self.classes.fixed,
                }
                for name, own in self.classes.colours.items()
            ],
            "samples": str(hash(repr(reading.stamp))),
            "shown": learner.shown,
            "has_map": answer.preview is not None,
            "has_learnt": answer.last is not None,
            "behind": is_behind,
            "doing": learner.doing,
            "problem": learner.task.failure or reading.problem or answer.problem,
            "warnings": [without_secrets(own) for own in [self._lesson.fallback, *findings] if own],
            "mapping": job.doing if job and job.is_running else None,
            "cancelling": bool(job and job.is_running and job.is_stopping),
            "mapping_problem": job and job.failure,
            "mapped": bool(made) and not results.is_running,
            "outdated": bool(made) and not is_behind and made.get("samples") != answer.digest,
            "check_points": self.check.wanted,
        }

    def _class_of(self, name: str | None) -> str | None:
        return name and (self.classes.find(name) or name)

    def strokes(self) -> list[dict[str, Any]]:
        """Return the samples as GeoJSON features, in the image's own columns and rows."""
        if (marks := self.samples.read().marks) is None:
            return []
        shapes = shapely.transform(marks.shapes, lambda xy: xy.round(2))
        return [
            {
                "type": "Feature",
                "geometry": shape.__geo_interface__,
                "properties": {"class": self._class_of(name)},
            }
            for shape, name in zip(shapes, marks.names, strict=True)
        ]

    def paint(
        self, name: str | None, points: Sequence[Sequence[float]], radius: float | None
    ) -> int | None:
        """Paint a line of some `radius`, or else a polygon. Without a class, that erases."""
        if radius:
            line = shapely.linestrings([*points, points[-1]]).simplify(radius / 10)
            shape = line.buffer(radius, quad_segs=6)
        else:
            shape = shapely.polygons([*points, *[points[0]] * 3])
        frame = shapely.box(0, 0, self._grid.width, self._grid.height)
        shape = repaired(repaired(np.array([shape])) & frame)[0]
        if shape.area == 0:
            raise InputError("that covers no part of the image")
        with self._naming:
            edit = self.samples.paint(shape, name and self.classes.known(name))
        self.learner.wake()
        return edit

    def add_class(self, name: str) -> str:
        with self._naming:
            self.classes.include([own := self.classes.fresh(name)])
        return own

    def rename_class(self, name: str, new: str) -> str:
        with self._naming, self.samples.turn:
            new = self.classes.fresh(new, name := self.classes.own(name))
            self.samples.rename(name, new)
            self.classes.rename(name, new)
        return new

    def remove_class(self, name: str) -> None:
        with self._naming:
            name, marks = self.classes.own(name), self.samples.read().marks
            if marks and name in map(self._class_of, marks.names):
                raise InputError(f"'{name}' has strokes; erase those first")
            self.classes.remove(name)

    def overlay(self, view: Box, doubt: bool) -> tuple[Overlay | None, bool]:
        """Return the picture for a view, if there is one, and whether all of it is to be mapped."""
        learner, colours = self.learner, self.classes.colours
        if not (view := view.clipped(self._grid.box)).area:
            return None, True
        learner.look_at(view)
        if (preview := (answer := learner.answer).preview) is None:
            return None, True
        ready, missing, is_whole = learner.places_in(view)
        is_mapped = answer.digest and self.results.recorded.get("samples") == answer.digest
        if is_mapped and not doubt and (missing or not is_whole):
            return of_file(self.results.run.map, preview.table, view, colours), True
        return of_preview(preview, view, ready, colours, doubt), is_whole

    def suggestions(self) -> list[dict[str, Any]]:
        if (last := self.learner.answer.last) is None:
            raise InputError("paint some strokes first")
        found, names = self._lesson.suggestions(last, SUGGESTIONS), last.card.table.names
        return [
            {"x": x, "y": y, "guesses": [names[index] for index in guesses]}
            for (x, y), guesses in zip(found.points.tolist(), found.guesses, strict=True)
        ]

    def map_everything(self) -> None:
        self.results.begin(self._learnt, self.samples.is_turned)

    def _learnt(self, task: Task) -> Answer:
        while self.learner.is_behind(self.samples.read()):
            if self.learner.task.failure:
                raise InputError(self.learner.task.failure)
            task.tell("waiting for the last strokes to be learnt")
            time.sleep(0.05)
        return self.learner.answer
