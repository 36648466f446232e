"""Maps and shapes to summarize, and a slow and obvious way to measure them."""

from contextlib import ExitStack

import numpy as np
import pyogrio
import shapely
from rasterio import warp
from rasterio.crs import CRS

from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import map_writer
from tests.support import PLACE

UTM, DEGREES, MERCATOR = PLACE["crs"], "EPSG:4326", "EPSG:3857"
NAMES = ("field", "roof", "pond")


def write_map(path, labels, place=PLACE, names=NAMES, points=(), pixel_size=None):
    labels = np.asarray(labels, "uint8")
    crs = place and place["crs"] and CRS.from_user_input(place["crs"])
    grid = Grid(*labels.shape, place["transform"], crs) if place else Grid(*labels.shape)
    table = ClassTable(classes=[LabelClass(name=own, points=own in points) for own in names])
    with ExitStack() as stack:
        file = map_writer(stack, path, grid.with_pixel_size(pixel_size), table, {})
        file.write(grid.box, labels)
        file.publish()
    return path


def on_ground(shapes, place=PLACE):
    """Return shapes in columns and rows in the coordinates of `place`."""
    return shapely.transform(shapes, lambda xy: np.transpose(place["transform"] @ tuple(xy.T)))


def in_crs(shapes, source, target):
    return shapely.transform(shapes, lambda xy: np.transpose(warp.transform(source, target, *xy.T)))


def write_shapes(path, shapes, crs=UTM, layer=None, geometry="Unknown", **fields):
    """A field's single value is that of every shape. `kind` stands for the field `class`."""
    columns = {
        "class" if name == "kind" else name: np.array(
            [values] * len(shapes) if isinstance(values, str) else values,
            getattr(values, "dtype", object),
        )
        for name, values in fields.items()
    }
    wkb = shapely.to_wkb(np.array(shapes, object))
    options = {"layer": layer, "crs": crs, "geometry_type": geometry}
    pyogrio.raw.write(path, wkb, list(columns.values()), list(columns), **options)
    return path


def by_zone(rows, key="area_m2"):
    found = {}
    for row in rows:
        if key in row:
            found.setdefault(row["zone"], {})[row["class"]] = row[key]
    return found


def overlaid(maps, zone, zone_crs=UTM):
    """Return the areas in a zone from (labels, place) pairs, with each pixel as a polygon.

    Without a zone, it is the ground of all the maps.
    """
    first = maps[0][1]
    (lon,), (lat,) = warp.transform(
        first["crs"], DEGREES, *np.transpose([first["transform"] @ (0, 0)])
    )
    local = f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84"
    layers = []
    for labels, place in maps:
        rows, columns = np.indices(labels.shape)
        cells = on_ground(shapely.box(columns, rows, columns + 1, rows + 1), place)
        layers.append((labels, in_crs(cells, place["crs"], local)))
    if zone is None:
        free = shapely.union_all([shapely.union_all(cells) for _, cells in layers])
    else:
        free = in_crs(shapely.segmentize(zone, zone.length / 200), zone_crs, local)
    areas = dict.fromkeys(NAMES, 0.0)
    for labels, cells in layers:
        for index, name in enumerate(NAMES):
            areas[name] += (shapely.union_all(cells[labels == index]) & free).area
        free -= shapely.union_all(cells[labels != IGNORE])
    return areas | {"unmapped": free.area}
