"""A bounded sample of an image with its labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsseg_tf.audit.sample import sample_squares
from rsseg_tf.datasets.labels import Labels
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene, VectorLabel, layers_of
from rsseg_tf.vector.shapes.labels import LabelShapes

SIDE, ACROSS = 192, 4  # of the squares of an image that is too large to read whole


class Piece(NamedTuple):
    box: Box
    bands: np.ndarray  # (bands, H, W), NaN where there is no data
    labels: np.ndarray  # ignored where there is no data


@dataclass(frozen=True)
class LabelSample:
    scene: Scene
    grid: Grid
    pieces: list[Piece]
    frame: Box  # around the scene's region
    pixels: float  # of that region
    shapes: list[tuple[VectorLabel, LabelShapes]]  # of each layer that has shapes


def shape_layers(reader: SceneReader, table: ClassTable) -> list[tuple[VectorLabel, LabelShapes]]:
    grid, label = reader.label_grid, reader.scene.label
    return [
        (own, LabelShapes(own, grid, reader.pixel_sides, table))
        for own in layers_of(label)
        if isinstance(own, VectorLabel) and not own.mask
    ]


def pieces_at(reader: SceneReader, source: Labels, boxes: Iterable[Box]) -> list[Piece]:
    pieces = []
    for box in boxes:
        if (inside := reader.inside(box)).any():
            data, valid = reader.read(box)
            if (valid := valid & inside).any():
                labels = np.where(valid, source.read(box), np.uint8(IGNORE))
                pieces.append(Piece(box, np.where(valid, data, np.nan).astype("f4"), labels))
    return pieces


def sample_labels(reader: SceneReader, table: ClassTable) -> LabelSample:
    """Look only where the scene is used: the rest may be far away on a server."""
    parts, source = reader.require_region(), reader.labels(table)
    frame = Box.around(parts)
    pieces = pieces_at(reader, source, sample_squares(frame, SIDE, ACROSS))
    return LabelSample(
        reader.scene,
        reader.native,
        pieces,
        frame,
        reader.region.outline.area,
        shape_layers(reader, table),
    )
