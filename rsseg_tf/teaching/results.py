"""Writing the results of a round: map, model, samples, suggestions and polygons."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rsseg_tf.inference.vectorize import vectorize
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.legends import polygon_style, ring_style
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support.console import progress
from rsseg_tf.support.outputs import scratch_beside
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.learning.suggestions import Suggestions
from rsseg_tf.teaching.maps import write_taught_map
from rsseg_tf.teaching.model_file import write_taught
from rsseg_tf.teaching.objects.files import cells_around, write_objects
from rsseg_tf.teaching.objects.session import ObjectFit
from rsseg_tf.teaching.result_files import MAP, NEXT, OBJECTS, POLYGONS, QUESTIONS, RESULTS
from rsseg_tf.teaching.session import FewShotFit, FewShotSession
from rsseg_tf.vector.shapes.annotations import THIN_WIDTH
from rsseg_tf.vector.writing.layer_file import write_layer


@dataclass(frozen=True)
class ResultWriter:
    """`go_on` is called now and then, and may end the work by raising. Then nothing changes."""

    run: TaughtRun
    few_shot: FewShotSession
    last: FewShotFit
    suggestions: Suggestions
    polygons: bool
    go_on: Callable[[], None]
    objects: ObjectFit | None = None

    def write(
        self, regions: Sequence[Box], extent: str, model: bool = True, **more: Any
    ) -> float | None:
        """Publish a map of `regions` with all that belongs to it; return the share that changed.

        Without `model`, the run has the model of this round already.
        """
        run, few_shot, last = self.run, self.few_shot, self.last
        unwritten = [POLYGONS] * (not self.polygons) + [OBJECTS, QUESTIONS] * (not self.objects)
        run.check_replaceable(name for name in RESULTS if name not in unwritten)
        few_shot.provenance.check()
        few_shot.check()
        with scratch_beside(run.map) as drafts:
            changed = write_taught_map(
                last.predictor, few_shot.scene, regions, drafts / MAP, run.map, self.go_on
            )
            if model:
                with progress("saving the model", 0) as advance:
                    advance(0)
                    more = self._write_model(drafts) | {"changed": changed} | more
            if self.polygons:
                vectorize(drafts / MAP, drafts / POLYGONS)
            more["objects"] = self._write_objects(drafts, regions, extent == "whole")
            few_shot.provenance.check()
            self.go_on()
            run.publish(
                drafts, mapped=extent, inputs=few_shot.digest, samples=last.samples.digest, **more
            )
        return changed

    def _write_objects(
        self, drafts: Path, regions: Sequence[Box], is_whole: bool
    ) -> dict[str, int]:
        if (fit := self.objects) is None:
            return {}
        cells = fit.finder.cells() if is_whole else cells_around(fit, regions)
        asked = len(self.suggestions.points)
        return write_objects(drafts, fit, cells, self.few_shot.scene.id, asked, self.go_on)

    def _write_model(self, drafts: Path) -> dict[str, Any]:
        """Write all but the map and its polygons, and return what the run records of them."""
        few_shot, last, found = self.few_shot, self.last, self.suggestions
        samples, table, grid = last.samples, last.metadata.table, few_shot.reader.native
        store, earlier = few_shot.features.store, self.run.path / MODEL_FILE
        metadata = (self.objects or last).metadata
        write_taught(drafts / MODEL_FILE, earlier, store, last.fit.head, metadata)
        names, ids = np.array(table.names, object), np.array(samples.ids, object)[last.used]
        doubted = {samples.ids[own]: names[index] for own, index in last.fit.looks_like.items()}
        columns = {"sample": ids, "class": names[samples.classes[last.used]]}
        columns["looks_like"] = np.array([doubted.get(own) for own in ids], object)
        style, shapes = polygon_style(table, range(len(names)), "class"), samples.shapes[last.used]
        write_layer(
            drafts / TAUGHT_SAMPLES, grid, _as_areas(shapes), columns, style, "MultiPolygon"
        )
        columns = {
            "rank": np.arange(1, len(found.points) + 1, dtype=np.int32),
            "doubt": found.doubt.astype(float).round(3),
            "guess": names[found.guesses[:, 0]],
            "or_else": names[found.guesses[:, 1]],
        }
        write_layer(drafts / NEXT, grid, shapely.points(found.points), columns, ring_style("rank"))
        return {
            "pretrained": few_shot.encoder and few_shot.encoder.sha256,
            "fallback": few_shot.fallback,
            "precision": few_shot.encoder and few_shot.encoder.precision,
            "classes": {
                own.name: {"color": own.color, "samples": last.counts[own.name]}
                for own in table.classes
            },
            "contradicting": doubted,
            "class_ids": None,
        }


def _as_areas(shapes: np.ndarray) -> np.ndarray:
    shapes = shapely.make_valid(shapes)
    wide = shapely.buffer(
        shapes, np.where(shapely.area(shapes) > 0, 0, THIN_WIDTH / 2), quad_segs=4
    )
    return np.array([shapely.multipolygons(shapely.get_parts(own)) for own in wide], object)
