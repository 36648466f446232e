"""Adding up maps and objects, as a whole or zone by zone."""

from collections.abc import Callable

import numpy as np
import shapely

from rsseg_tf.summary.figures import WHOLE, Figures
from rsseg_tf.summary.inputs import Inputs
from rsseg_tf.summary.map_areas import map_areas
from rsseg_tf.summary.maps import Maps
from rsseg_tf.summary.object_counts import ObjectCounts
from rsseg_tf.summary.space import SLIVER, Space, placing
from rsseg_tf.summary.zones import Zones
from rsseg_tf.support.console import progress
from rsseg_tf.vector.lon_lat import valid_polygons

# A row for each zone: the areas on the maps with the unmapped last, those of objects, and counts.
Sums = tuple[np.ndarray, np.ndarray, np.ndarray]


def _in_all(inputs: Inputs) -> Sums:
    maps, names = inputs.maps, list(inputs.counted)
    on_maps = np.zeros((1, len(maps.names) + 1))
    with progress("measuring", len(maps.maps)) as advance:
        for own in maps.maps:
            on_maps += map_areas(own, None, len(maps.names), advance)
    areas, counts = np.zeros((1, len(names))), np.zeros((1, len(names)), int)
    for group in inputs.objects:
        areas[0, names.index(group.name)] += group.areas.sum()
        counts[0, names.index(group.name)] += group.is_counted.sum()
    return on_maps, areas, counts


def _on_maps(
    zones: np.ndarray, maps: Maps, space: Space, file: object, advance: Callable[..., None]
) -> np.ndarray:
    areas, near = np.zeros((len(zones), len(maps.names) + 1)), maps.near(zones)
    for own, which in near:
        with placing(file):
            in_pixels = own.placement.to_pixels(zones[which])
        areas[which] += map_areas(
            own, in_pixels, len(maps.names), lambda part: advance(part * len(zones) / len(near))
        )
    beyond = np.flatnonzero(~shapely.covers(maps.footprint, zones))
    rests = valid_polygons(shapely.difference(zones[beyond], maps.footprint))
    is_real = shapely.area(rests) > SLIVER * shapely.area(zones[beyond])
    with placing(file):
        areas[beyond[is_real], -1] += space.areas(rests[is_real])
    return areas


def _in_zones(inputs: Inputs, zones: Zones) -> Sums:
    total, space, crs = len(zones.names), inputs.ground.space, inputs.ground.crs_of(zones.layer)
    on_maps = np.zeros((total, len(inputs.maps.names) + 1))
    objects = ObjectCounts(inputs.objects, list(inputs.counted), total, crs, space)
    with progress("measuring", total) as advance:
        for at, drawn, shapes in inputs.placed_zones():
            objects.add(at.start, drawn, shapes)
            on_maps[at] = _on_maps(shapes, inputs.maps, space, zones.layer.path, advance)
    return on_maps, objects.areas, objects.counts()


def measure(inputs: Inputs) -> Figures:
    zones, counted = inputs.zones, inputs.counted
    on_maps, areas, counts = _in_zones(inputs, zones) if zones else _in_all(inputs)
    return Figures(
        zones=zones.names if zones else [WHOLE],
        has_zones=zones is not None,
        in_metres=inputs.ground.in_metres,
        mapped=dict(zip(inputs.maps.names, on_maps.T[:-1], strict=True)),
        unmapped=on_maps[:, -1],
        outlined={name: own for name, own in zip(counted, areas.T, strict=True) if counted[name]},
        counts=dict(zip(counted, counts.T, strict=True)),
    )
