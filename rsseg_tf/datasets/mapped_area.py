"""The ground on which a map owes an answer."""

from functools import cached_property

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.maps.writer import MAPPED_TAG, stored_record
from rsseg_tf.raster.reading.files import open_raster


class MappedArea:
    """A map may be empty where its image is nodata, and outside the area that was to be mapped.

    Without the `image`, a map of this package vouches for its own gaps until it is edited.
    """

    def __init__(self, predicted: MapReader, image: SceneReader | None) -> None:
        self._predicted, self._image = predicted, image
        with open_raster(predicted.path) as raster:
            self._area = shapely.from_wkt(stored_record(raster).get("area"))
            self._written = raster.tags().get(MAPPED_TAG)

    @cached_property
    def _is_as_written(self) -> bool:
        strips = map(self._predicted.read, self._predicted.grid.box.strips())
        return self._written is not None and self._written == str(
            sum(np.count_nonzero(strip != IGNORE) for strip in strips)
        )

    def excused(self, box: Box, guess: np.ndarray) -> np.ndarray:
        """Return which pixels of `guess`, the map in `box`, are rightly empty."""
        empty = guess == IGNORE
        if not empty.any() or (self._image is None and self._is_as_written):
            return empty
        owed = self._image.has_data(box) if self._image else np.ones(box.shape, bool)
        if self._area is not None:
            corner = Affine.translation(box.left, box.top)
            owed &= features.rasterize([self._area], box.shape, transform=corner, dtype="uint8") > 0
        return empty & ~owed
