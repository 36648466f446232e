"""From which confidence an object counts, chosen on what `predict` makes of validation."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from scipy.special import expit

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.datasets.instance_boundaries import without_boundaries
from rsseg_tf.evaluation.object_matches import outcomes
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.inference.windows.network import evidence
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.raster.reading.pixels import ArrayPixels
from rsseg_tf.saved.metadata import POLYGON_CONFIDENCE, ModelMetadata
from rsseg_tf.support.console import note, progress
from rsseg_tf.training.data.even_blocks import even_blocks, spread
from rsseg_tf.training.plan import Plan
from rsseg_tf.training.run.peak_search import PeakSearch
from rsseg_tf.vector.polygons.touching_objects import find_objects

SIDE, MOST_PIXELS = 1024, 6_000_000
FEWEST = 20  # true objects of a class; a threshold from fewer would be chance
SOFTNESS = 0.03  # of a trial threshold, so that the choice follows no single polygon


class PolygonSearch:
    """Collects which of one class's predicted polygons are right, block by block."""

    def __init__(self) -> None:
        self.true_count, self._confidence, self._found = 0, list[float](), list[bool]()

    def add(self, true: np.ndarray, predicted: np.ndarray, confidence: np.ndarray) -> None:
        self.true_count += len(true)
        self._confidence.extend(confidence)
        self._found.extend(outcomes(true, predicted)[1] == "found")

    def best(self) -> float | None:
        """Of the thresholds whose F1 is within 1 % of the best, return the nearest to the usual."""
        if not any(self._found):
            return None
        trials = np.arange(0.3, 0.995, 0.01)
        kept = expit((np.array(self._confidence) - trials[:, None]) / SOFTNESS)
        f1 = 2 * kept @ self._found / (self.true_count + kept.sum(1))
        good = trials[f1 >= 0.99 * f1.max()]
        return round(float(good[np.abs(good - POLYGON_CONFIDENCE).argmin()]), 2)


def with_thresholds(plan: Plan, model: Path) -> ModelMetadata:
    """Return the metadata of the trained `model`, with what suits its objects."""
    metadata, names = plan.metadata, plan.metadata.table.names
    predictor = Predictor.load(model, objects=model)
    points = {name: PeakSearch.of_all(own.sigma) for name, own in metadata.heat_maps.items()}
    # Where SAM proposes the objects, their confidence is not that of the map.
    outlined = (i for i in metadata.table.object_indices if names[i] not in metadata.rankers)
    polygons = {index: PolygonSearch() for index in outlined}
    smallest = {index: metadata.smallest.get(names[index], 0) for index in polygons}

    def add_points(
        found: np.ndarray, labels: np.ndarray, searches: Mapping[str, PeakSearch]
    ) -> None:
        for plane, name in enumerate(metadata.heat_maps):
            if name in searches:
                searches[name].add(found[3 + plane], labels[..., 1 + plane], found[0] != IGNORE)

    for found, labels in _mapped(predictor, plan.val):
        add_points(found, labels, points)
        true = _polygons(_as_evidence(labels[..., 0], metadata), dict.fromkeys(polygons, 5))
        predicted = _polygons(found, smallest)
        for index, search in polygons.items():
            search.add(true[index][0], *predicted[index])
    # The height of a peak depends on the training, so no fixed threshold would do for points.
    if few := {name: own for name, own in points.items() if own.true_count < FEWEST}:
        for found, labels in _mapped(predictor, plan.train if plan.dataset else []):
            add_points(found, labels, few)

    heat_maps, least = dict(metadata.heat_maps), dict(metadata.min_confidence)
    for name, peaks in points.items():
        if peaks.true_count:
            heat_maps[name], least[name], f1 = peaks.best()
            where = "training and validation" if name in few else "validation"
            note(
                f"{name}: peaks count from a confidence of {least[name]:.2f}, after a blur of "
                f"{heat_maps[name].spread:.1f} px and {heat_maps[name].spacing:.1f} px apart; "
                f"that gives the count of {peaks.true_count:,} in {where}, at an F1 of {f1:.3f}"
            )
    for index, search in polygons.items():
        if search.true_count >= FEWEST and (threshold := search.best()) is not None:
            least[names[index]] = threshold
            note(
                f"{names[index]}: polygons count from a confidence of {threshold:g}, which suits "
                f"the {search.true_count:,} of validation best"
            )
    return metadata.model_copy(update={"heat_maps": heat_maps, "min_confidence": least})


def _mapped(
    predictor: Predictor, scenes: Sequence[CachedScene]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the evidence and the (H, W, planes) labels of blocks from all over the scenes."""
    metadata = predictor.metadata
    classes, heats = len(metadata.table), len(metadata.heat_maps)
    blocks = [(scene, box) for scene in scenes for box in even_blocks(scene.box, SIDE)]
    pixels = max(1, sum(box.area for _, box in blocks))
    blocks = spread(blocks, max(1, MOST_PIXELS * len(blocks) // pixels))
    with progress("choosing thresholds", len(blocks)) as advance:
        for scene, box in blocks:
            image, labels = scene.read(box, metadata.means)
            if not (ignored := (labels := np.atleast_3d(labels))[..., 0] == IGNORE).all():
                source = ArrayPixels(image)
                with closing(predictor.sliding_window().strips(source, source.grid.box)) as strips:
                    planes = np.concatenate([own for _, own in strips], 1)
                mapped = np.where(ignored, np.uint8(IGNORE), most_likely(planes[:classes]))
                yield evidence(mapped, planes, classes, heats), labels
            advance()


def _as_evidence(labels: np.ndarray, metadata: ModelMetadata) -> np.ndarray:
    classes = without_boundaries(labels, metadata.table) if metadata.rim else labels
    return np.stack([classes, np.zeros_like(labels), np.uint8(255) * (classes != labels)])


def _polygons(
    found: np.ndarray, smallest: Mapping[int, float]
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the shapes and the confidence of each class's objects."""
    whole, nothing = Box(0, 0, *found.shape[1:]), (np.empty(0, object), np.empty(0), np.empty(0))
    parts = find_objects(lambda box: found[:3, *box.slices], whole, smallest) if smallest else ()
    shapes, indices, means = map(np.concatenate, zip(nothing, *parts, strict=True))
    return {index: (shapes[indices == index], means[indices == index] / 255) for index in smallest}
