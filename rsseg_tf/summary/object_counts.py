"""The number and the area of objects in zones, which come in batches."""

from collections.abc import Sequence

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.summary.objects import Objects
from rsseg_tf.summary.space import Space, placing
from rsseg_tf.vector.lon_lat import earth_radius, finite, valid_polygons

NUDGE = 1e-5  # metres; far more than the rounding of coordinates, and far less than their error
# Four ways to step off a border, along which no border is likely to run, and staying on it.
_STEPS = np.array([(0.93, 0.37), (-0.93, -0.37), (-0.37, 0.93), (0.37, -0.93), (0, 0)])


class ObjectCounts:
    """An object counts in every zone that holds its place, which is tested in the zones' CRS.

    A place on a border takes the first of some tiny steps that leads into a zone with that
    border. It thus counts in one of two adjoining zones, and also on the edge of a lone one.
    """

    def __init__(
        self, groups: Sequence[Objects], names: list[str], zones: int, crs: CRS | None, space: Space
    ) -> None:
        self._counts, self.areas = np.zeros((zones, len(names)), int), np.zeros((zones, len(names)))
        self._space, self._nudge = space, NUDGE * (earth_radius(crs) / 6.4e6 if crs else 0.1)
        places, classes = [np.empty((0, 2))], [np.empty(0, int)]
        for own in groups:
            with placing(own.layer.path):
                places.append(finite(own.places[own.is_counted], own.crs, crs))
            classes.append(np.full(len(places[-1]), names.index(own.name)))
        self._places, self._classes = np.concatenate(places), np.concatenate(classes)
        if crs and crs.is_geographic:
            self._places[:, 0] -= 360 * np.round(self._places[:, 0] / 360)
        self._tree = shapely.STRtree(shapely.points(self._places))
        self._on_borders = [(np.empty(0, int), np.empty(0, int), np.empty((0, len(_STEPS)), bool))]
        outlined = [own for own in groups if own.polygons is not None]
        polygons = [own.polygons for own in groups if own.polygons is not None]
        self._outlines = shapely.STRtree(np.concatenate([[], *polygons]).astype(object))
        self._own_areas = np.concatenate([np.empty(0), *(own.areas for own in outlined)])
        self._own_classes = np.repeat(
            np.array([names.index(own.name) for own in outlined], int),
            np.array([len(own.areas) for own in outlined], int),
        )

    def add(self, first: int, as_drawn: np.ndarray, in_space: np.ndarray) -> None:
        """Add the zones from the number `first` on: in their own CRS, and in the common space."""
        shapely.prepare([*as_drawn, *in_space])
        zones, objects = self._tree.query(as_drawn, "dwithin", self._nudge / 10)
        stepped = (self._places[objects] + step for step in self._nudge * _STEPS)
        hits = np.column_stack([shapely.intersects_xy(as_drawn[zones], *xy.T) for xy in stepped])
        inside = hits.all(1)
        np.add.at(self._counts, (first + zones[inside], self._classes[objects[inside]]), 1)
        self._on_borders.append((first + zones[~inside], objects[~inside], hits[~inside]))

        zones, objects = self._outlines.query(in_space, "intersects")
        polygons, areas = self._outlines.geometries[objects], self._own_areas[objects]
        cut = ~shapely.covers(in_space[zones], polygons)
        parts = valid_polygons(shapely.intersection(in_space[zones[cut]], polygons[cut]))
        areas[cut] *= self._space.share(parts, polygons[cut])
        np.add.at(self.areas, (first + zones, self._own_classes[objects]), areas)

    def counts(self) -> np.ndarray:
        """Return (zones, classes), once all zones are added."""
        zones, objects, hits = map(np.concatenate, zip(*self._on_borders, strict=True))
        any_hit = np.zeros((len(self._places), len(_STEPS)), bool)
        np.logical_or.at(any_hit, objects, hits)
        taken = hits[np.arange(len(hits)), any_hit.argmax(1)[objects]]
        counts = self._counts.copy()
        np.add.at(counts, (zones[taken], self._classes[objects[taken]]), 1)
        return counts
