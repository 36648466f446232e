"""All that the page works on: one image, its strokes and classes, and one run."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import shapely

from rsseg_tf.app import requests
from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.editor import Editor
from rsseg_tf.app.image_tiles import SIDE, ImageTiles
from rsseg_tf.app.learner import IN_VIEW, Learner, LearnerState
from rsseg_tf.app.map_check import MapCheck
from rsseg_tf.app.outline_tool import OutlineTool
from rsseg_tf.app.overlay import Overlay, of_file, of_preview
from rsseg_tf.app.page_record import OWN_FILE, begin_page, page_of
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.results import SUGGESTIONS, Results
from rsseg_tf.app.sample_file import SampleFile, SampleState, takes_strokes
from rsseg_tf.app.task import Task
from rsseg_tf.app.wording import Wording
from rsseg_tf.errors import InputError, without_secrets
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding, FindingLog, Stop, grouped
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.teaching.folder import RECORD, TaughtRun
from rsseg_tf.teaching.objects.session import ObjectFit
from rsseg_tf.teaching.result_files import OBJECTS, POLYGONS
from rsseg_tf.teaching.session import FewShotOptions, FewShotSession

FIRST_VIEW, ALL_AT_FIRST = 900, 1700  # the model's pixels: a larger image opens on a part
REMEMBERED = 10_000  # edits whose answers are kept, for a page that has lost one


class LabellingSession:
    """Opening it checks the files and begins the slow work. Any thread may call."""

    def __init__(
        self,
        stack: ExitStack,
        image: StrPath | Sequence[StrPath],
        options: FewShotOptions,
        out: Path,
        given: Path | None,
        log: FindingLog,
    ) -> None:
        self._few_shot = few_shot = FewShotSession(stack, image, options, IN_VIEW + 16)
        overwrite = bool(options.get("overwrite"))
        self._log, self._grid = log, few_shot.reader.native
        self._shrink = self._grid.width / few_shot.reader.grid.width
        self._editing, self._answers = threading.Lock(), OrderedDict[str, Any]()
        stack.enter_context(
            single_pass(1024 * few_shot.reader.image.pixel_bytes * self._grid.width)
        )
        self.tiles = ImageTiles(stack, few_shot.reader)
        if given and given.resolve() in {(out / name).resolve() for name in (POLYGONS, OBJECTS)}:
            raise InputError(f"{given}: is where the map's polygons go; choose another name")
        self._run = run = TaughtRun(out, few_shot, [given or out / OWN_FILE], overwrite)
        self._unmarked = [] if run.last.get("page") else _object_classes(run, few_shot)
        own = given if given and takes_strokes(given) else None
        stack.enter_context(run.held())
        if not takes_strokes(file := begin_page(run, few_shot, own, overwrite)):
            raise InputError(
                f"{file}: is no GeoPackage with a field `class`; name it with --samples"
            )
        log.silence(page_of(run).silence, run.path / RECORD)
        self.classes = ClassList(run, few_shot.known)
        self.samples = SampleFile(file, self._grid, few_shot.scene.image[0], self.classes.include)
        self.editor = Editor(self.samples, self.classes, self._grid, self._shrink)
        base = [few_shot.base.engine.path] if few_shot.base else []
        self.worded = Wording(out, [file, given or file, *few_shot.scene.inputs, *base])
        self._to_copy, self._of_copy = None if own else given, list[Finding]()
        self._copy_samples()
        self.tool = OutlineTool(few_shot.outliner)
        stack.callback(self.tool.task.close)
        self.learner = Learner(few_shot, run, self.samples, self.classes, self.tool)
        stack.callback(self.learner.close)
        self.results = Results(few_shot, run)
        stack.callback(self.results.close)
        self.check = MapCheck(self.results, self.classes)

    def _copy_samples(self) -> None:
        """Begin with the samples of a file that takes no strokes, unless a stop comes first."""
        try:
            if self._to_copy:
                self.samples.begin_with(self._to_copy)
            self._to_copy = None
            while self._unmarked:
                self.samples.mark(self._unmarked.pop(), True)
        except Stop as stop:
            note(f"stop: {stop}, or answer on the page")
            self._of_copy = stop.findings

    @property
    def stops(self) -> list[Finding]:
        """Those that wait for an answer."""
        learner, job = self.learner, self.results.task
        found = [*self._of_copy, *learner.stops, *learner.answer.stops, *(job.stops if job else ())]
        return grouped({str(own): own for own in self._log.stops(found)}.values())

    def silence(self, code: str) -> None:
        """Go on after a stop. The run keeps the answer, also for the next start."""
        with self._editing:
            if not (answered := [own for own in self.stops if own.code == code]):
                return  # another tab has answered it
            FindingLog([code])  # refuses one that cannot be silenced
            self._run.record_page(silence=[*page_of(self._run).silence, code])
            self._log.silence([code])
            report_findings(answered)
            self._run.record()
            self._copy_samples()
            self.learner.go_on()

    def about(self) -> dict[str, Any]:
        """Return what stays the same."""
        reader, tiles = self._few_shot.reader, self.tiles
        return {
            "id": page_of(self._run).id,
            "name": without_secrets(reader.scene.image[0].name),
            "width": self._grid.width,
            "height": self._grid.height,
            "pixel_sides": reader.pixel_sides,
            "shrink": self._shrink,
            "start": self._start(),
            "area": reader.region.outline.__geo_interface__ if reader.scene.areas else None,
            "bands": tiles.names,
            "usual_bands": tiles.usual,
            "tile": SIDE,
            "levels": tiles.levels,
            "corrects": self._few_shot.known is not None,
            "samples": self.samples.path.name,
            "run": self._run.path.resolve().name,
        }

    def _start(self) -> Box:
        """Return the first view. Once the image is surveyed, that is sure to have data."""
        reader, features = self._few_shot.reader, self.learner.features
        whole = Box.around(reader.require_region())
        if whole.area <= (ALL_AT_FIRST * self._shrink) ** 2:
            return whole
        largest = max(reader.region.outline.geoms, key=shapely.area)
        x, y = shapely.get_coordinates(largest.point_on_surface())[0]
        if features:
            x, y = self.learner.with_data(x, y)
        return Box(*map(int, (y, x, y, x))).grown(int(FIRST_VIEW * self._shrink / 2)).clipped(whole)

    @property
    def warnings(self) -> list[str]:
        answered = [self.worded(str(own)) for own in self._log.findings if own.silenced]
        lacking = [self.worded(fallback)] if (fallback := self._few_shot.fallback) else []
        return lacking + [f"You have checked this: {own}" for own in answered]

    def fault(self, reading: SampleState) -> str | None:
        """Return what the user has to put right before the work can go on."""
        try:
            self._run.check_place()
        except InputError as error:
            return str(error)
        unread = str(reading.problem) if reading.problem else None
        return self.learner.task.failure or self.learner.changed or unread

    def outdated(self, reading: SampleState) -> str | None:
        if self.learner.changed:
            return "The image has changed since these files were made."
        if (inputs := self.learner.inputs) is None:
            return "It is not yet known whether these files are up to date."
        why = self.results.outdated(inputs, reading.digest, self.classes.colours)
        if not (why or self.results.has_objects) and self.learner.objects.state.fit:
            why = "These files lack the objects."
        return why and f"{why} Choose Map everything again."

    def strokes(self, after: int) -> dict[str, Any]:
        """Return the serial numbers of all samples, and as GeoJSON those that came `after` one.

        They are in the image's own columns and rows.
        """
        _, annotations, serials, *_ = self.samples.read()
        new = [at for at, serial in enumerate(serials) if serial > after]
        if annotations is None or not new:
            return {"serials": serials, "features": []}
        shapes = shapely.transform(annotations.shapes[new], lambda xy: xy.round(2))
        ids = {name: self.classes.id_of(name) for name in set(annotations.names)}
        features = [
            {
                "type": "Feature",
                "id": serials[at],
                "geometry": shape.__geo_interface__,
                "properties": {
                    "class_id": ids[annotations.names[at]],
                    "role": annotations.roles[at],
                    "key": annotations.keys[at],
                },
            }
            for at, shape in zip(new, shapes, strict=True)
        ]
        return {"serials": serials, "features": features}

    def once(self, edit: Callable[[Any], Any], request: requests.Edit) -> Any:
        """Do an edit, or repeat its answer if it is done already."""
        with self._editing:
            if request.id not in self._answers:
                self._run.check_place()
                if self._to_copy:  # a first stroke would take the place of those samples
                    raise Refused(f"{self._to_copy}: is not read yet; answer its stop first")
                self._answers[request.id] = edit(request)
                self.learner.wake()
            if len(self._answers) > REMEMBERED:
                self._answers.popitem(last=False)
            return self._answers[request.id]

    def overlay(self, view: Box, doubt: bool) -> tuple[Overlay | None, bool]:
        """Return the picture for a view, if there is one, and whether all of it is to be mapped."""
        learner, colours = self.learner, self.classes.colours
        if not (view := view.clipped(self._grid.box)).area:
            return None, True
        learner.look_at(view)
        if (preview := learner.answer.preview) is None:
            return None, True
        ready, missing, is_whole = learner.places_in(view)
        wants_file = not doubt and (missing or not is_whole) and self.results.are_there
        if wants_file and not self.outdated(learner.answer.reading):
            return of_file(self._run.map, preview.table, view, colours), True
        return of_preview(preview, view, ready, colours, doubt), is_whole

    def suggestions(self) -> list[dict[str, Any]]:
        if (last := self.learner.answer.last) is None:
            raise Refused("paint some strokes first")
        found, names = self._few_shot.suggestions(last, SUGGESTIONS), last.metadata.table.names
        return [
            {"x": x, "y": y, "guesses": [names[index] for index in guesses]}
            for (x, y), guesses in zip(found.points.tolist(), found.guesses, strict=True)
        ]

    def objects(self, view: Box) -> dict[str, Any]:
        is_current = self.learner.has_objects_of(self.samples.read())
        return self.learner.objects.within(view) | {"is_current": is_current}

    def questions(self, count: int, at_once: bool) -> list[dict[str, Any]] | None:
        """Return the objects to answer next, or None while it is too early to say."""
        learner = self.learner
        if failure := learner.task.failure or (self.stops and "answer the question first"):
            raise Refused(failure)
        is_current = learner.has_objects_of(self.samples.read())
        found = learner.objects.questions(count) if is_current or at_once else []
        return found or ([] if is_current and not learner.doing else None)

    def map_everything(self) -> None:
        self.results.begin(self._learnt, self.check.follow)

    def _learnt(self, task: Task) -> tuple[LearnerState, ObjectFit | None]:
        while True:
            answer, objects = self.learner.answer, self.learner.objects.state
            is_current = self.learner.has_objects_of(self.samples.read())
            if is_current and answer is self.learner.answer and objects.last is answer.last:
                if objects.problem and self.results.has_objects:
                    raise InputError(f"the earlier results stay, as {objects.problem}")
                return answer, objects.fit
            if failure := self.learner.task.failure:
                raise InputError(failure)
            if stops := self.stops:
                raise Stop(stops)
            task.tell("waiting for the last strokes to be learnt")
            time.sleep(0.05)


def _object_classes(run: TaughtRun, few_shot: FewShotSession) -> list[str]:
    """Return those whose objects `teach --objects` has found, or the model to correct finds."""
    rankers = few_shot.base.metadata.rankers if few_shot.base else {}
    return [*(run.last.get("objects") or ()), *rankers]
