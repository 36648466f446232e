"""Small pictures of a scene, its labels and its map."""

from contextlib import ExitStack

import numpy as np

from rsseg_tf.datasets.labels import open_labels
from rsseg_tf.datasets.mapped_area import MappedArea
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.bands.choice import file_names
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.reader import MapCoding, MapReader
from rsseg_tf.raster.previews import SIDE, colourise, decimated, errors_view, stretch
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.points import Points


def image_preview(reader: SceneReader, frame: Box | None = None, side: int = SIDE) -> np.ndarray:
    names = reader.bands
    if not reader.view.layouts:
        named = file_names([band for band in reader.image.offered if not band.alpha])
        names = [own or name for own, name in zip(named, names, strict=False)]
    rgb = list(colour_channels(names))

    def read(box: Box) -> np.ndarray:
        data, valid = reader.read(box)
        return np.where(valid, data[rgb].astype(np.float32), np.float32(np.nan))

    return stretch(decimated(read, frame or reader.grid.box, side))


def with_points(
    picture: np.ndarray, points: Points, frame: Box, step: int, table: ClassTable
) -> np.ndarray:
    """Draw a rimmed dot for each point into a picture of every `step`-th pixel of `frame`."""
    box = Box(0, 0, *picture.shape[:2])
    points = points._replace(xy=(points.xy - (frame.left, frame.top)) / step)
    # Where dots would hide the picture, they shrink.
    radius = int(
        np.clip((box.area / max(1, len(points.xy))) ** 0.5 / 8, 0, max(box.shape) // 250 + 1)
    )
    if radius:
        picture[points.discs(box, radius + 1, IGNORE) != IGNORE] = 255
    dots = points.discs(box, radius, IGNORE)
    return np.where(dots[..., None] == IGNORE, picture, colourise(dots, table))


def scene_views(
    scene: Scene,
    view: View,
    table: ClassTable,
    map_path: InputPath | None,
    side: int = SIDE,
    coding: MapCoding | None = None,
) -> tuple[dict[str, np.ndarray], Box]:
    """Return those of image, truth, prediction and errors that the scene has, and their box.

    They show the ground around the scene's region; the last three are blank outside it.
    """
    views, truth, reader = {}, None, None
    with ExitStack() as stack:
        source = MapReader(stack, map_path, table, coding) if map_path else None
        if scene.image:
            reader = SceneReader(stack, scene, view.unresampled())
            frame = Box.around(reader.require_region())
            views["image"] = image_preview(reader, frame, side)
            shown = decimated(reader.has_data, frame, side)
            labels = reader.labels(table) if scene.label else None
            if source:
                reader.native.check_same(scene.image[0], source.grid, map_path)
        else:
            assert source is not None and scene.label is not None
            frame, shown = source.grid.box, np.array(True)
            labels = open_labels(stack, scene.label, table, source.grid)
        if labels:
            truth = np.where(shown, decimated(labels.read, frame, side), np.uint8(IGNORE))
            views["truth"] = colourise(truth, table)
            if reader and table.point_indices:
                points, step = reader.usable_points(table), -(-max(frame.shape) // side)
                views["truth"] = with_points(views["truth"], points, frame, step, table)
        if source:
            predicted = np.where(shown, decimated(source.read, frame, side), np.uint8(IGNORE))
            views["prediction"] = colourise(predicted, table)
            if truth is not None:
                excused = _excused(source, reader, frame, side)
                views["errors (red)"] = errors_view(np.where(excused, IGNORE, truth), predicted)
    return views, frame


def _excused(source: MapReader, reader: SceneReader | None, frame: Box, side: int) -> np.ndarray:
    mapped = MappedArea(source, reader)
    return decimated(lambda box: mapped.excused(box, source.read(box)), frame, side)
