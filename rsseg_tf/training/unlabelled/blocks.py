"""Blocks from all over some imagery, decoded with or without a teacher's labels."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import shapely

from rsseg_tf.datasets.cache import CachedScene, cached_parts, write_parts
from rsseg_tf.datasets.labels import DerivedLabels
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.domain_shift import remarks
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.inference.windows.network import evidence
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.cache_space import trim
from rsseg_tf.support.console import progress, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.training.data.even_blocks import even_blocks, spread
from rsseg_tf.vector.points.heat_maps import heat_map
from rsseg_tf.vector.points.peaks import local_maxima, spaced

MOST_PIXELS, MOST_VAL_PIXELS = 100_000_000, 2_000_000  # of the model's own; the first is a sample
VAL_EVERY = 12  # one block in so many
TILES_WIDE = 2  # a block is, unless the imagery is too small for enough of those
SMALLEST = 32  # pixels of a block's side
SURE = 0.6  # the probability from which a teacher's class is a pseudo-label
Labelling = Literal["none", "map", "pseudo"]


class SceneBlock(NamedTuple):
    scene: Scene
    box: Box  # in the model's pixels


def train_and_val_blocks(
    predictor: Predictor, scenes: Sequence[Scene], tile: int
) -> tuple[list[CachedScene], list[CachedScene]]:
    """Decode a student's blocks. Only the few for validation have the teacher's labels."""
    blocks, notes = _blocks(predictor, scenes, tile)
    report_findings(notes)
    filled = _filled(predictor, blocks, MOST_PIXELS)
    if len(filled) < 2:
        raise InputError(
            f"{listing(scene.image[0] for scene in scenes)}: too little ground to teach on and to "
            "check; give more imagery, or a larger --area"
        )
    blocks = [block for block, _ in filled]
    count = min(-(-len(blocks) // VAL_EVERY), _fitting(blocks, MOST_VAL_PIXELS))
    val = spread(range(len(blocks)), count)
    train = [part for index, (_, part) in enumerate(filled) if index not in val]
    return train, _decoded(predictor, [blocks[index] for index in val], "map")


def sample_of(
    predictor: Predictor, scenes: Sequence[Scene], tile: int, pixels: int
) -> list[CachedScene]:
    """Decode blocks from all over `scenes`, with about so many pixels at most."""
    return [part for _, part in _filled(predictor, _blocks(predictor, scenes, tile)[0], pixels)]


def pseudo_labelled_blocks(
    predictor: Predictor, scenes: Sequence[Scene], tile: int, pixels: int
) -> list[CachedScene]:
    """Decode a sample as `sample_of` does, with the teacher's labels where it is sure."""
    # Large ones, as the windows along a block's edge are run for little of it.
    blocks, notes = _blocks(predictor, scenes, 2 * tile)
    report_findings(notes)
    return [part for _, part in _filled(predictor, blocks, pixels, "pseudo")]


def _filled(
    predictor: Predictor, blocks: Sequence[SceneBlock], pixels: int, labelling: Labelling = "none"
) -> list[tuple[SceneBlock, CachedScene]]:
    blocks = spread(blocks, _fitting(blocks, pixels))
    cached = _decoded(predictor, blocks, labelling)
    return [pair for pair in zip(blocks, cached, strict=True) if any(pair[1].class_counts)]


def _fitting(blocks: Sequence[SceneBlock], pixels: int) -> int:
    return max(1, pixels * len(blocks) // max(1, sum(block.box.area for block in blocks)))


def _blocks(
    predictor: Predictor, scenes: Sequence[Scene], tile: int
) -> tuple[list[SceneBlock], list[Finding]]:
    """Return the blocks, and the remarks on their scenes."""
    regions, notes = [], []
    for scene in scenes:
        with ExitStack() as stack:
            reader = predictor.open(stack, scene)
            if len(scenes) > 1 and not reader.region.parts:
                continue
            parts = [reader.resampler.covering(part) for part in reader.require_region()]
            zoom = np.divide(reader.grid.box.shape, reader.native.box.shape)[::-1]
            outline = shapely.transform(reader.region.outline, partial(np.multiply, zoom))
            regions.append((scene, parts, outline))
            notes += remarks(predictor.metadata, reader)
    area = sum(outline.area for *_, outline in regions)
    least = max(SMALLEST, min(tile, area**0.5 / 2))
    side = max(least, min((area / VAL_EVERY) ** 0.5, TILES_WIDE * tile))
    blocks = [
        SceneBlock(scene, box)
        for scene, parts, outline in regions
        for part in parts
        for box in even_blocks(part, side)
        if outline.intersects(outline_of(box))
    ]
    return blocks, notes


def _decoded(
    predictor: Predictor, blocks: Sequence[SceneBlock], labelling: Labelling
) -> list[CachedScene]:
    cached: list[CachedScene] = []
    with progress("reading" if labelling == "none" else "mapping", len(blocks)) as advance:
        for scene, own in groupby(blocks, lambda block: block.scene):
            boxes = [block.box for block in own]
            decode = partial(_decode, predictor, scene, boxes, labelling)
            cached += cached_parts(
                scene, predictor.view, [predictor.engine.digest, boxes, labelling], decode
            )
            advance(len(boxes))
    trim()
    return cached


def _decode(
    predictor: Predictor, scene: Scene, boxes: list[Box], labelling: Labelling, folder: Path
) -> None:
    with ExitStack() as stack:
        reader = predictor.open(stack, scene)
        whole = lru_cache(1)(partial(_teachers_labels, predictor, reader, labelling == "pseudo"))
        metadata = predictor.metadata

        def read(box: Box) -> np.ndarray:
            if labelling == "none":
                return np.zeros((*box.shape, *metadata.label_shape(0)[2:]), np.uint8)
            block = next(block for block in boxes if box.clipped(block) == box)
            return whole(block)[box.within(block)]

        classes = len(metadata.learnt_names if labelling == "pseudo" else metadata.table)
        write_parts(reader, boxes, DerivedLabels([], read), classes, metadata.heat_indices, folder)


def _teachers_labels(
    predictor: Predictor, reader: SceneReader, pseudo: bool, box: Box
) -> np.ndarray:
    """Return the teacher's map, with a Gaussian around each point that it finds.

    `pseudo` labels are indices of the `learnt_names`, which has the rims after the classes. They
    are averaged over four turns, so that they are better than the model's own.
    """
    metadata, table = predictor.metadata, predictor.metadata.table
    window = replace(predictor, tta=pseudo or predictor.tta, objects=True).sliding_window()
    if pseudo:
        window = replace(window, network=replace(window.network, views=4))
    with closing(window.strips(reader, box)) as strips:
        planes = np.concatenate([own for _, own in strips], 1)
    labels = most_likely(planes[: len(table)])
    _, sure, rims, *heats = evidence(labels, planes, len(table), len(metadata.heat_maps))
    results = [labels]
    for (name, own), heat in zip(metadata.heat_maps.items(), heats, strict=True):
        peaks = local_maxima(heat, labels != IGNORE, own.spread, metadata.least_confidence(name))
        results.append(heat_map(spaced(peaks, own.spacing).xy, Box(0, 0, *box.shape), own.sigma))
    if pseudo:
        for rim, owner in enumerate(table.object_indices if metadata.rim else (), len(table)):
            labels[(labels == owner) & (rims > 127)] = rim
        labels[sure < 255 * SURE] = IGNORE
    return np.dstack(results) if heats else labels
