"""Which images a command is given, and how they are to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, is_dataset, load_dataset
from rsseg_tf.datasets.options import stated_areas, stated_bands, stated_metres
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.inference.loose_images import image_scenes
from rsseg_tf.inference.options import ImageOptions
from rsseg_tf.raster.maps.writer import signature_of
from rsseg_tf.raster.reading.mosaic import build_mosaic
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.keywords import with_defaults
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source


@dataclass(frozen=True)
class ImageInput:
    """Image files and folders, or else a dataset's split."""

    sources: Sequence[Any]
    options: ImageOptions
    dataset: Dataset | None
    split: str | None

    @classmethod
    def of(
        cls,
        image: Any,
        options: ImageOptions,
        split: str | None = None,
        split_set: str | None = None,
    ) -> "ImageInput":
        sources, dataset = list(image) if isinstance(image, list | tuple) else [image], None
        options = with_defaults(ImageOptions, options)
        if any(map(is_dataset, sources)):
            if len(sources) > 1 or options["dsm"] is not None or options["ndsm"] is not None:
                raise InputError("a dataset file comes alone, and names its own heights")
            dataset = load_dataset(sources[0], split_set)
        elif split or split_set:
            raise InputError("--split goes with a dataset file")
        return cls(sources, options, dataset, split)

    def scenes(
        self, metadata: ModelMetadata | None, usual_split: str = "", tiles: bool = False
    ) -> list[Scene]:
        """Return the scenes for a model. With `tiles`, they are to become one mosaic."""
        options = self.options
        if self.dataset:
            scenes = self.dataset.split(self.split or usual_split)
        else:
            dsm, ndsm = _height_file(options["dsm"]), _height_file(options["ndsm"])
            paths = [as_source(path) for path in self.sources]
            view, bands = metadata.view() if metadata else None, stated_bands(options["bands"])
            scenes = image_scenes(paths, view, bands, dsm, ndsm, tiles)
        areas, size = stated_areas(options["area"]), options["pixel_size"]
        return [
            replace(
                scene,
                areas=scene.areas + areas,
                keep_border=scene.keep_border or options["keep_border"],
                bands=stated_bands(options["bands"]) or scene.bands,
                pixel_size=stated_metres("--pixel-size", size) or scene.pixel_size,
            )
            for scene in scenes
        ]


def _height_file(height: StrPath | np.ndarray | None) -> InputPath | None:
    if isinstance(height, np.ndarray):
        raise InputError("with image files, heights are files too, and not arrays")
    return as_source(height).absolute() if height else None


def as_mosaic(tiles: Sequence[Scene], name: str, view: View) -> Scene:
    """Return adjoining images as one scene."""
    # The map of an earlier call may lie among the tiles.
    images = [(tile.image, tile.bands) for tile in tiles if not signature_of(tile.image[0])]
    mosaic = build_mosaic(images or [(tiles[0].image, tiles[0].bands)], view.layouts, view.naming)
    files = tuple(path for tile in mosaic.tiles for path in tile.paths)
    return replace(tiles[0], id=name, image=files, mosaic=mosaic)
