"""The run folder of `teach`: whose it is, and what a round leaves in it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.maps.legends import polygon_style, ring_style
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.saved.runs import TAUGHT_SAMPLES, read_record, write_record
from rsseg_tf.saved.upgrade import RUN_FORMAT
from rsseg_tf.support.findings.finding import current_log
from rsseg_tf.support.version import VERSION
from rsseg_tf.teaching.learning.suggestions import Suggestions
from rsseg_tf.teaching.lesson import Lesson, Round
from rsseg_tf.teaching.model_file import write_taught
from rsseg_tf.vector.shapes.marks import THIN_WIDTH
from rsseg_tf.vector.writing.layer_file import write_layer

MAP, NEXT = "map.tif", "next.gpkg"
OWN = (MODEL_FILE, MAP, NEXT, TAUGHT_SAMPLES, "run.json")


class TaughtRun:
    """A folder that may be written for `lesson`: it has no result, or one of the same image."""

    def __init__(self, path: Path, lesson: Lesson, inputs: Iterable[Path], overwrite: bool) -> None:
        self.path, self.map, self._lesson = path, path / MAP, lesson
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; a run needs a folder")
        base, grid = lesson.base, lesson.reader.native
        given = [*local_inputs([*inputs, *lesson.scene.inputs]), *([base.model] if base else [])]
        own = {path.resolve() / name for name in OWN}
        if clash := [file for file in given if file.resolve() in own]:
            raise InputError(
                f"{clash[0]}: is an input, and this run would replace it; choose another "
                "--out, or copy it"
            )
        self._subject = {
            "image": [file.name for file in lesson.scene.image[:8]],
            "grid": [grid.height, grid.width, *grid.transform[:6]],
            "from": base and base.digest,
        }
        self.last = self._stored(overwrite)

    def _stored(self, overwrite: bool) -> dict[str, Any]:
        if not (there := [name for name in OWN if (self.path / name).exists()]):
            return {}
        taught = None
        if "run.json" in there:
            try:
                taught = read_record(self.path).get("taught")
            except InputError:
                if not (overwrite and TAUGHT_SAMPLES in there):
                    raise
                return {}
        if not isinstance(taught, dict):
            raise InputError(
                f"{self.path}: holds a {there[0]} that is not from `teach`; choose another --out. "
                "To go on from a trained model, name it with --from"
            )
        if overwrite:
            return {}
        if other := [key for key, value in self._subject.items() if taught.get(key) != value]:
            what = "with another --from" if other == ["from"] else "on another image"
            raise InputError(
                f"{self.path}: was taught {what}; pass --overwrite to replace it, or choose "
                "another --out"
            )
        return taught

    @property
    def colours(self) -> dict[str, str]:
        with suppress(LookupError, TypeError, AttributeError):
            return {name: own["color"] for name, own in self.last["classes"].items()}
        return {}

    def check_features(self) -> None:
        """A run that had DINOv2 is not replaced by one that has to do without."""
        lesson = self._lesson
        if lesson.encoder is None and lesson.fallback and self.last.get("pretrained"):
            raise InputError(
                f"{self.path}: stays as it is. {lesson.fallback.removeprefix('warning: ')}"
            )

    def record(self, finished: bool = True, **more: Any) -> None:
        self.last = self.last | self._subject | more
        record = {"format": RUN_FORMAT, "finished": finished, "versions": {"rsseg_tf": VERSION}}
        findings = log.as_data() if (log := current_log()) else []
        write_record(self.path, record | {"taught": self.last, "findings": findings})

    def keep(self, last: Round, suggestions: Suggestions, is_turned: bool) -> None:
        """Write all but the map. `is_turned` puts the layers where the samples were drawn."""
        if not (self.path / "run.json").exists():
            self.record(finished=False)
        lesson, samples, names = self._lesson, last.samples, np.array(last.card.table.names, object)

        def write(name: str, shapes: np.ndarray, columns: Mapping[str, Any], *look: str) -> None:
            shapes = shapely.transform(shapes, lambda xy: xy * (1, -1 if is_turned else 1))
            write_layer(self.path / name, lesson.reader.native, shapes, columns, *look)

        write_taught(self.path / MODEL_FILE, lesson.ground.store, last.fit.head, last.card)
        doubted = {samples.ids[own]: names[index] for own, index in last.fit.looks_like.items()}
        ids = np.array(samples.ids, object)[last.used]
        columns = {"sample": ids, "class": names[samples.classes[last.used]]}
        columns["looks_like"] = np.array([doubted.get(own) for own in ids], object)
        style = polygon_style(last.card.table, range(len(names)), "class")
        write(TAUGHT_SAMPLES, _as_areas(samples.shapes[last.used]), columns, style, "MultiPolygon")
        columns = {
            "rank": np.arange(1, len(suggestions.points) + 1, dtype=np.int32),
            "doubt": suggestions.doubt.astype(float).round(3),
            "guess": names[suggestions.guesses[:, 0]],
            "or_else": names[suggestions.guesses[:, 1]],
        }
        write(NEXT, shapely.points(suggestions.points), columns, ring_style("rank"))
        classes = last.card.table.classes
        self.record(
            pretrained=lesson.encoder and lesson.encoder.sha256,
            fallback=lesson.fallback,
            precision=lesson.encoder and lesson.encoder.precision,
            classes={c.name: {"color": c.color, "samples": last.counts[c.name]} for c in classes},
            contradicting=doubted,
            mapped=None,
            changed=None,
            page=None,
        )


def _as_areas(shapes: np.ndarray) -> np.ndarray:
    shapes = shapely.make_valid(shapes)
    wide = shapely.buffer(
        shapes, np.where(shapely.area(shapes) > 0, 0, THIN_WIDTH / 2), quad_segs=4
    )
    return np.array([shapely.multipolygons(shapely.get_parts(own)) for own in wide], object)
