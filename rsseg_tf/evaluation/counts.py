"""One pass over a scene's labels and map, which counts all that is scored."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsseg_tf.datasets.labels import Labels, open_labels
from rsseg_tf.datasets.mapped_area import MappedArea
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.evaluation.object_matches import Matching
from rsseg_tf.evaluation.scores import EROSION_RADIUS, erode, with_unpredicted
from rsseg_tf.evaluation.spatial_blocks import spatial_blocks
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.reader import MapCoding, MapReader
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import advancing
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.polygons.areas import pixel_area
from rsseg_tf.vector.shapes.regions import Region

if TYPE_CHECKING:
    from rsseg_tf.evaluation.object_files import PredictedObjects
    from rsseg_tf.evaluation.objects import ObjectCounter
    from rsseg_tf.evaluation.point_scenes import ScenePoints


@dataclass(frozen=True)
class SceneCounts:
    """The confusion matrices are (blocks of ground, classes of area, those and the unpredicted)."""

    blocks: list[Box]
    full: np.ndarray
    eroded: np.ndarray
    notes: tuple[Finding, ...]
    pixel_area: float | None  # square metres
    objects: dict[str, Matching]
    points: "ScenePoints | None"
    is_self_trained: bool  # whether the map says that its model has learnt from this image

    @property
    def unpredicted(self) -> int:
        return int(self.full[..., -1].sum())


def block_counts(scenes: Collection[SceneCounts]) -> dict[str, Any]:
    """Return the counts of all blocks as plain data, with square confusion matrices."""
    kinds = {k: np.concatenate([getattr(own, k) for own in scenes]) for k in ("full", "eroded")}
    square = {kind: own[..., :-1].tolist() for kind, own in kinds.items()}
    return square | {"unpredicted": {kind: own[..., -1].tolist() for kind, own in kinds.items()}}


class _ScoredBlock(NamedTuple):
    box: Box
    outer: Box  # with the margin that erosion needs
    labels: np.ndarray  # of `outer`
    eroded: np.ndarray | None
    guess: np.ndarray
    scored: np.ndarray


def _within(labels: np.ndarray, scored: np.ndarray) -> np.ndarray:
    return labels if scored.all() else np.where(scored, labels, np.uint8(IGNORE))


def _count(piece: _ScoredBlock, blocks: list[Box], classes: int) -> np.ndarray:
    """Return (2, blocks, classes, classes + 1), on full and on eroded labels."""
    inner = piece.box.within(piece.outer)
    eroded = erode(piece.labels)[inner] if piece.eroded is None else piece.eroded
    truths = [_within(own, piece.scored) for own in (piece.labels[inner], eroded)]
    counts = np.zeros((2, len(blocks), classes, classes + 1), np.int64)
    for index, block in enumerate(blocks):
        if (shared := block.clipped(piece.box)).area:
            at = shared.within(piece.box)
            counts[:, index] = [with_unpredicted(t[at], piece.guess[at], classes) for t in truths]
    return counts


def _of_areas(counts: np.ndarray, areas: list[int]) -> np.ndarray:
    """Leave out the classes with points. A map's pixel of one says nothing of the ground."""
    rows = counts[..., areas, :]
    return np.concatenate([rows[..., areas], np.delete(rows, areas, -1).sum(-1, keepdims=True)], -1)


def count_scene(
    scene: Scene,
    map_file: InputPath,
    table: ClassTable,
    coding: MapCoding,
    advance: Callable[..., None],
    block_side: int | None = None,
    objects: "ObjectCounter | None" = None,
    view: View | None = None,
    file: "PredictedObjects | None" = None,
    within: float | None = None,
) -> SceneCounts:
    """Count one scene inside its region: in blocks of about `block_side`, or else as one.

    `advance` is given 1 in all. The bands of `view` decide where the image is nodata. The
    points of `file` are collected, to be matched `within` some metres once all scenes are known.
    """
    with ExitStack() as stack:
        predicted = MapReader(stack, map_file, table, coding)
        reader = SceneReader(stack, scene, view) if scene.image else None
        if reader:
            grid, region = reader.native, reader.region
            grid.check_same(scene.image[0], predicted.grid, map_file)
            reader.require_region()
        else:
            grid, region = predicted.grid, Region(predicted.grid)
        grid = grid.with_pixel_size(scene.pixel_size or predicted.grid.stated_size)
        mapped, points, stored = MappedArea(predicted, reader), None, None
        if file and reader and table.point_indices:
            from rsseg_tf.evaluation.point_scenes import ScenePoints, reach

            stored = file.on(scene, grid, reach(grid, within))
            points = ScenePoints(grid, reader.points(table), stored, table.point_indices)
        elif file:
            stored = file.on(scene, grid, 0)
        rows = 44 + (objects.side if objects else 256)
        stack.enter_context(single_pass(rows * grid.width * 8))  # bytes a pixel

        def full_labels() -> Labels:
            assert scene.label is not None
            own, numbered = objects.table if objects else table, objects is not None
            if reader:
                return reader.labels(own, numbered=numbered)
            return open_labels(stack, scene.label, own, grid, numbered=numbered)

        labels = full_labels()
        supplied = reader.labels(table, eroded=True) if reader and scene.eroded_label else None
        boxes = [
            (part, box)
            for part in region.parts
            for box in (part.blocks(objects.side) if objects else part.strips(1 << 20))
        ]

        def pieces() -> Iterator[_ScoredBlock]:
            for part, box in advancing(boxes, advance):
                outer = box.grown(0 if supplied else EROSION_RADIUS).clipped(grid.box)
                around, guess = labels.read(outer), predicted.read(box)
                scored = region.mask(box) & ~mapped.excused(box, guess)
                if objects:
                    objects.add(part, box, _within(around[box.within(outer)], scored), guess)
                classes = around.astype(np.uint8, copy=False)  # without the objects' numbers
                if points and reader:
                    is_labelled = classes[box.within(outer)] != IGNORE
                    points.add(box, scored & is_labelled & reader.has_data(box))
                eroded = supplied.read(box) if supplied else None
                yield _ScoredBlock(box, outer, classes, eroded, guess, scored)

        blocks = spatial_blocks(region.parts, block_side) if block_side else [grid.box]
        total = np.zeros((2, len(blocks), len(table), len(table) + 1), np.int64)
        for counts in ordered_map(
            lambda piece: _count(piece, blocks, len(table)), pieces(), min(usable_cores(), 4)
        ):
            total += counts
        if len(boxes) > 1 and not labels.is_clean:
            # The margins were decoded twice, and a message should give true counts.
            labels = full_labels()
            for _, box in boxes:
                labels.read(box)
        notes = (*labels.verdict(), *(supplied.verdict() if supplied else ()), *predicted.verdict())
    total = _of_areas(total, table.area_indices)
    if total[0, ..., -1].any() and len(table.area_indices) > 1:
        remark = "is empty on some labelled ground, which counts as wrong"
        if not reader:
            remark += "; if the image is nodata there, name the image in a dataset file"
        notes += (Finding("unpredicted", remark, file=map_file),)
    return SceneCounts(
        blocks,
        total[0],
        total[1],
        notes,
        pixel_area(grid) if grid.pixel_size else None,
        objects.matchings(stored) if objects else {},
        points,
        bool(predicted.record.get("self_trained")),
    )
