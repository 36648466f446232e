"""Adjoining tiles, each mapped with the windows that one image of them all would have.

The height of a peak depends on the window around it. Tiles that were mapped apart would therefore
give other points all over, and not only along their borders.
"""

from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.inference.image_input import as_mosaic
from rsseg_tf.inference.jobs.tile_groups import TileGroup
from rsseg_tf.inference.predictor import MapBlock, Predictor
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene


class PartOfMosaic(NamedTuple):
    mosaic: Scene
    box: Box

    def map(
        self, predictor: Predictor, tile: SceneReader, regions: Sequence[Box], probabilities: bool
    ) -> Generator[MapBlock, None, None]:
        """Yield blocks as `Predictor.map_scene` does for the tile."""
        top, left = self.box[:2]
        with ExitStack() as stack:
            reader = predictor.open(stack, self.mosaic)
            boxes = [region.shifted(top, left) for region in regions]
            blocks = predictor.map_scene(reader, boxes, probabilities)
            for box, values, kind in stack.enter_context(closing(blocks)):
                box = box.shifted(-top, -left)
                if not (known := tile.has_data(box)).all():
                    values = np.where(known, values, np.nan if kind == "probabilities" else IGNORE)
                yield MapBlock(box, values, kind)


def parts_of_mosaics(
    groups: Iterable[TileGroup], places: Sequence[Place], view: View
) -> dict[str, PartOfMosaic]:
    """Return the place of each scene whose group lies on one grid, and has one file of heights."""
    by_id = {place.scene.id: place.scene for place in places}
    parts: dict[str, PartOfMosaic] = {}
    for group in dict.fromkeys(groups):
        scenes = [by_id[name] for name in group.scenes]
        shared = {
            (*(getattr(own, kind) for kind in view.heights), own.pixel_size) for own in scenes
        }
        if len(scenes) > 1 and len(shared) == 1:
            with suppress(InputError):  # their heat maps are then joined afterwards
                whole = replace(as_mosaic(scenes, scenes[0].id, view), areas=(), blocks=())
                tiles = {tile.paths: tile for tile in whole.mosaic.tiles} if whole.mosaic else {}
                if all(own.image in tiles and not tiles[own.image].is_moved for own in scenes):
                    parts |= {own.id: PartOfMosaic(whole, tiles[own.image].box) for own in scenes}
    return parts
