"""Small pictures of a scene, its labels and its map."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.imagery import ImageReader, colour_channels
from rsseg_tf.raster.map_reader import MapReader
from rsseg_tf.raster.previews import SIDE, as_floats, colourise, errors_view, stretch, thinned
from rsseg_tf.raster.scene import Scene


def image_preview(paths: Sequence[Path], bands: Sequence[str] = (), side: int = SIDE) -> np.ndarray:
    with ExitStack() as stack:
        image = ImageReader(stack, paths, [bands] if bands else ())
        rgb = list(colour_channels(image.bands))
        return stretch(thinned(lambda box: as_floats(image, box)[rgb], image.grid.box, side))


def scene_views(
    scene: Scene, bands: Sequence[str], table: ClassTable, map_path: Path | None, side: int = SIDE
) -> dict[str, np.ndarray]:
    """Return those of image, truth, prediction and errors that the scene has."""
    views, truth = {}, None
    with ExitStack() as stack:
        if scene.image:
            views["image"] = image_preview(scene.image, bands, side)
            grid = ImageReader(stack, scene.image).grid
        if map_path is not None:
            source = MapReader(stack, map_path, table)
            if scene.image:
                grid.check_same(scene.image[0], source.grid, map_path)
            grid = source.grid
        if scene.label is not None:
            truth = thinned(open_labels(stack, scene.label, table, grid).read, grid.box, side)
            views["truth"] = colourise(truth, table)
        if map_path is not None:
            predicted = thinned(source.read, grid.box, side)
            views["prediction"] = colourise(predicted, table)
            if truth is not None:
                views["errors (red)"] = errors_view(truth, predicted)
    return views
