"""Which CRS each layer is taken to be in, beside the maps and the other layers."""

from collections.abc import Sequence

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.summary.maps import MapFile
from rsseg_tf.summary.space import Space, earthly
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.coordinates import upright
from rsseg_tf.vector.shapes.layers import Layer

SURVEYED = 1000  # shapes, by which a layer's coordinates are judged
PICTURE = 5  # shapes that span more are in pixels, as no aerial image spans so many degrees


def _stated_crs(layer: Layer, is_on_picture: bool) -> CRS | None:
    """Many files that claim degrees are not in them, above all GeoJSON that names no CRS."""
    crs = earthly(layer.crs)
    if not (crs and crs.is_geographic) or layer.is_empty:
        return crs
    points = shapely.get_coordinates(next(layer.batches(None, SURVEYED)).shapes)
    is_wide = len(points) and np.ptp(points, axis=0).max() > PICTURE
    return None if (np.abs(points) > (360, 90.001)).any() or (is_on_picture and is_wide) else crs


class Georeferencing:
    """A layer without a CRS is in the one that the maps, or else the other layers, share."""

    def __init__(self, maps: Sequence[MapFile], layers: Sequence[Layer], zones: Layer | None):
        layers = [*layers, zones] if zones else layers
        of_maps = [crs for own in maps if (crs := earthly(own.grid.ground_crs))]
        bare = [own for own in maps if not earthly(own.grid.ground_crs)]
        pictures = [own for own in bare if not own.grid.is_georeferenced]
        if zones and bare and (of_maps or (pictures and len(maps) > 1)):
            raise InputError(
                f"{(pictures or bare)[0].path}: has no place beside the other maps, so the zones "
                "cannot be laid on them all; summarize it on its own"
            )
        self._picture: Grid | None = pictures[0].grid if pictures and not of_maps else None
        self._crs = {own: _stated_crs(own, bool(pictures)) for own in layers}
        stated = {own: crs for own, crs in self._crs.items() if crs and not own.is_empty}
        # Whether all shapes are known to lie on the same ground, and not on several images.
        self.is_one_place = bool(of_maps or stated or zones or (maps and len(pictures) < 2))
        self.assumed = [own for own in layers if own not in stated and not own.is_empty]
        if bare and not of_maps:
            self._off_the_earth(bare[0], stated)
        elif systems := of_maps or list(stated.values()):
            self._assume(systems)
            self.space = Space.of([*systems, *stated.values()])
        else:
            self.space, self.assumed = Space(None), []
        self.in_metres = bool(maps[0].grid.pixel_size if maps else self.space.crs)

    def _off_the_earth(self, first: MapFile, stated: dict[Layer, CRS]) -> None:
        for layer, crs in stated.items():
            if crs.is_geographic or self._picture:
                raise InputError(
                    f"{first.path}: has no CRS, so {layer.path} cannot be laid on it; georeference "
                    "the map, or draw the shapes on it without a CRS"
                )
            remark = f"has no CRS, so its coordinates are taken for those of {layer.path}"
            note(Finding("label-reading", remark, file=first.path))
        grid, self._crs, self.assumed = first.grid, dict.fromkeys(self._crs), list(self._crs)
        unit = grid.pixel_size and grid.pixel_size**2 / abs(grid.transform.determinant)
        self.space = Space(None, unit or 1.0)

    def _assume(self, systems: list[CRS]) -> None:
        for layer in self.assumed:
            if any(own != systems[0] for own in systems):
                raise InputError(
                    f"{layer.path}: has no CRS, and the other inputs have several "
                    f"({listing(dict.fromkeys(map(str, systems)), 3)}); give it its own"
                )
            self._crs[layer] = systems[0]
            remark = f"has no CRS that fits its coordinates, so it is read in {systems[0]}"
            note(Finding("label-reading", remark, file=layer.path))

    def crs_of(self, layer: Layer) -> CRS | None:
        return self._crs[layer]

    def upright(self, shapes: np.ndarray) -> np.ndarray:
        """Return shapes on an image without coordinates in its columns and rows."""
        return upright(shapes, self._picture) if self._picture else shapes
