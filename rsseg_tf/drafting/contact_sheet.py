"""The contact sheet of `inspect`: labels over images, with the outlines of areas and blocks."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.audit.scenes import split_of_scenes
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.previews import image_preview, with_points
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.previews import colourise, decimated
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import tracking
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.points import Points

MOST_IMAGES = 48
COLOURS = {"train": "#ffffff", "val": "#ffd400", "test": "#00e5ff"}


def draw_sheet(dataset: Dataset, view: View, scenes: Sequence[Scene], target: Path) -> None:
    from rsseg_tf.plots import panels, save_figure

    split_of = split_of_scenes(dataset.splits)
    by_image: dict[tuple[InputPath, ...], list[Scene]] = {}
    for scene in scenes:
        by_image.setdefault(scene.image, []).append(scene)
    groups = list(by_image.values())[:: -(-len(by_image) // MOST_IMAGES)]
    pictures, outlines = {}, []
    with tracking("drawing the sheet", groups) as each:
        for group in each:
            first, side = group[0], 300 if len(groups) > 4 else 900
            title = f"{first.id} ({split_of.get(first.id, 'no split')})"
            if len(group) > 1:
                title = first.id.removesuffix(f"_{split_of.get(first.id)}")
            pictures[title], own = _overlay(dataset, view, group, side)
            outlines.append(
                [(split_of.get(scene_id, "no split"), shape) for scene_id, shape in own.items()]
            )
    figure = panels(pictures, dataset.table, columns=4 if len(groups) <= 8 else 6)
    if len(groups) <= 2:
        figure.set_size_inches(figure.get_size_inches() * 2)
    for axes, own_outlines in zip(figure.axes, outlines, strict=True):
        axes.autoscale(False)
        for split, outline in own_outlines:
            colour = COLOURS.get(split, "#ff66cc")
            for part in shapely.get_parts(outline.buffer(-1.5, join_style="mitre")):
                if not part.is_empty:
                    for ring in shapely.get_rings(part):
                        axes.plot(*ring.xy, color=colour, linewidth=1.5)
                    plate = {"facecolor": colour, "edgecolor": "none", "pad": 1.5}
                    x, y = part.representative_point().coords[0]
                    axes.text(x, y, split, ha="center", fontsize=9, bbox=plate, parse_math=False)
    save_figure(figure, target)


def _overlay(
    dataset: Dataset, view: View, scenes: Sequence[Scene], side: int
) -> tuple[np.ndarray, dict[str, shapely.Geometry]]:
    """Return the picture of the scenes of one image, and the outlines of those that are parts."""
    with ExitStack() as stack:
        readers = [SceneReader(stack, scene, view) for scene in scenes]
        frame = Box.around(part for reader in readers for part in reader.region.parts)
        frame = frame.grown(max(frame.shape) // 10).clipped(readers[0].native.box)
        picture, outlines = image_preview(readers[0], frame, side), {}
        step = -(-max(frame.shape) // side)
        for reader in readers:
            if not reader.region.is_whole:
                outlines[reader.scene.id] = shapely.transform(
                    reader.region.outline, lambda xy: (xy - (frame.left, frame.top)) / step - 0.5
                )
            if reader.scene.label is not None:
                truth = decimated(reader.labels(dataset.table).read, frame, side)
                shown = (truth != IGNORE) & decimated(reader.has_data, frame, side)
                if len(dataset.table.area_indices) == 1:  # whose tint would only hide the objects
                    picture[(truth == IGNORE) & decimated(reader.has_data, frame, side)] //= 2
                    continue
                picture[shown] = picture[shown] // 2 + colourise(truth, dataset.table)[shown] // 2
        points = Points.joined([reader.usable_points(dataset.table) for reader in readers])
    return with_points(picture, points, frame, step, dataset.table), outlines
