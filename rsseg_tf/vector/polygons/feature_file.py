"""Writing the polygons and points of a map, with their classes and areas."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import EARTH_RADIUS, GDAL_ERRORS, LON_LAT, Grid, reprojected
from rsseg_tf.raster.maps.legends import point_style, polygon_style
from rsseg_tf.vector.fields import FIELDS
from rsseg_tf.vector.polygons.areas import ground_areas
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.writing.formats import MIXED
from rsseg_tf.vector.writing.geopackage import points_layer_name
from rsseg_tf.vector.writing.layer_file import Layer, LayerFile
from rsseg_tf.vector.writing.output_crs import OutputCrs

BEND = 0.002  # pixels by which a reprojected edge may leave its curve


def geometry_of(table: ClassTable, indices: Sequence[int]) -> str:
    """Return the geometry type of a file that holds these classes."""
    kinds = {"Point" if table.classes[index].points else "Polygon" for index in indices}
    return MIXED if len(kinds) > 1 else next(iter(kinds), "Polygon")


class FeatureFile:
    """Each feature has `class`, `class_index`, a polygon's `area`, and the `more` fields.

    `counts` and `areas` are the totals so far, by class index.
    """

    def __init__(
        self,
        stack: ExitStack,
        target: Path,
        table: ClassTable,
        indices: list[int],
        more: Mapping[str, type] | None = None,
        crs: OutputCrs = None,
    ) -> None:
        """`indices` are the classes that it may hold, as points if they have `points`."""
        fields = dict(zip(FIELDS, (object, np.int32, float), strict=True)) | dict(more or {})
        counted = [index for index in indices if index in table.point_indices]
        outlined = [index for index in indices if index not in counted]
        polygons = Layer("Polygon", fields, polygon_style(table, outlined))
        without_area = {name: kind for name, kind in fields.items() if name != "area"}
        points = Layer("Point", without_area, point_style(table, counted))
        if (geometry := geometry_of(table, indices)) != MIXED:
            self._layers = [points if geometry == "Point" else polygons]
        elif target.suffix.lower() == ".gpkg":
            self._layers = [polygons, points._replace(name=points_layer_name(target))]
        else:
            self._layers = [Layer(MIXED, fields, "")]
        self._file = LayerFile(stack, target, self._layers, crs)
        self._names, self._fields = np.array(table.names, object), list(fields)
        self.counts, self.areas = np.zeros(len(table), int), np.zeros(len(table))

    def use(self, grid: Grid, name: object) -> None:
        """From now on, shapes are in the pixels of `grid`. The first gives the default CRS."""
        self._file.use(grid.ground_crs, name)
        self._grid, self._longest = grid, _longest_edge(grid) if self.reprojects else math.inf

    @property
    def reprojects(self) -> bool:
        """If so, neighbours stay free of gaps only if they have the same vertices."""
        return self._file.reprojects

    def write(
        self,
        shapes: np.ndarray,
        indices: np.ndarray,
        more: Sequence[np.ndarray] = (),
        least: float = 0,
        names: np.ndarray | None = None,
    ) -> None:
        """Add points, and the polygons that have at least the area `least`, in columns and rows.

        `names` take the place of those of their classes.
        """
        is_point, areas = shapely.get_dimensions(shapes) == 0, np.full(len(shapes), np.nan)
        areas[~is_point] = ground_areas(shapes[~is_point], self._grid)
        wanted = is_point | (areas >= least * (1 - 1e-9))
        names = self._names[indices] if names is None else names
        columns = dict(zip(self._fields, (names, indices, areas, *more), strict=True))
        for number, layer in enumerate(self._layers):
            kept = wanted & (is_point == bool(number)) if len(self._layers) > 1 else wanted
            if kept.any():
                own = _densified(shapes[kept], self._longest) if self.reprojects else shapes[kept]
                values = [columns[name][kept] for name in layer.fields]
                self._file.add(placed(own, self._grid), values, number)
        np.add.at(self.counts, indices[wanted], 1)
        np.add.at(self.areas, indices[wanted & ~is_point], areas[wanted & ~is_point])

    def publish(self) -> int:
        """Give the file its name, and return the number of its features."""
        return self._file.publish()


def _longest_edge(grid: Grid) -> float:
    """Return it in pixels. A line of length L bends by about L^2 / 8R, at R from a pole."""
    pixel, middle = grid.pixel_size or 1, np.array([[grid.width, grid.height]]) / 2
    radius = EARTH_RADIUS / pixel
    with suppress(*GDAL_ERRORS):  # which reprojecting the shapes reports
        latitude = reprojected(grid.to_ground(middle), grid.ground_crs, LON_LAT)[0, 1]
        radius = min(radius, radius * math.radians(90 - abs(latitude)) - math.hypot(*middle[0]))
    return math.sqrt(max(8 * radius * BEND, 4))


def _densified(shapes: np.ndarray, longest: float) -> np.ndarray:
    """Divide long edges, which are curves in another CRS. Neighbours get the same vertices."""
    left, top, right, bottom = shapely.bounds(shapes).T
    large, shapes = np.hypot(right - left, bottom - top) > longest, shapes.copy()
    shapes[large] = shapely.segmentize(shapes[large], longest)
    # The last bits of a new vertex depend on the direction of its edge.
    return shapely.transform(shapes, lambda xy: np.round(xy * 2**20) / 2**20)
