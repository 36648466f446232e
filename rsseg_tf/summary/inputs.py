"""The maps, objects and zones of a summary, once they are read."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.summary.georeferencing import Georeferencing
from rsseg_tf.summary.maps import Maps
from rsseg_tf.summary.objects import Objects
from rsseg_tf.summary.space import placing
from rsseg_tf.summary.zones import Zones
from rsseg_tf.vector.lon_lat import as_drawn, finite
from rsseg_tf.vector.shapes.layers import Layer


@dataclass(frozen=True)
class Inputs:
    ground: Georeferencing
    maps: Maps
    tables: list[ClassTable]
    objects: list[Objects]
    counted: dict[str, bool]  # each class of objects, and whether it has polygons
    zones: Zones | None

    def placed_zones(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield batches of valid zones, in their own CRS and in the common space."""
        if self.zones is None:
            return
        crs = self.ground.crs_of(self.zones.layer)
        for at, shapes in self.zones.batches():
            drawn = as_drawn(self.ground.upright(shapes), crs)
            with placing(self.zones.layer.path):
                in_space = self.ground.space.take(drawn, crs)
            yield at, drawn, in_space

    def places(self, objects: Objects) -> np.ndarray:
        with placing(objects.layer.path):
            return finite(objects.places, objects.crs, self.ground.space.crs)

    def check_assumed_crs(self) -> None:
        """Refuse a layer that lies apart from all else in the CRS that it was taken to have."""
        if not ((assumed := self.ground.assumed) and self.ground.is_one_place):
            return
        extents = defaultdict[Layer, list[shapely.Geometry]](list)
        for own in self.objects:
            places = self.places(own)
            extents[own.layer].append(shapely.box(*places.min(0) - 1e-6, *places.max(0) + 1e-6))
        if self.zones:
            bounds = (shapely.total_bounds(shapes) for _, _, shapes in self.placed_zones())
            extents[self.zones.layer] = [shapely.box(*own) for own in bounds]
        known = [own for layer in extents if layer not in assumed for own in extents[layer]]
        others = shapely.STRtree([self.maps.footprint] if self.maps.maps else known)
        for layer in (own for own in assumed if own in extents and len(others)):
            if not others.query(extents[layer], "intersects").size:
                raise InputError(
                    f"{layer.path}: lies apart from the other inputs if it has their coordinates; "
                    "give each file its CRS"
                )
