"""Writing and decoding labels, for tests."""

from contextlib import ExitStack

import numpy as np
import pyogrio
import rasterio
import shapely
from rasterio.warp import transform_geom

from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.raster.grid import Grid
from tests.support import PLACE

GRID = Grid(48, 64, PLACE["transform"], rasterio.CRS.from_epsg(32633))


def decode(label, table, grid=GRID):
    with ExitStack() as stack:
        reader, result = open_labels(stack, label, table, grid), np.empty(grid.box.shape, "uint8")
        for box in grid.box.blocks(max(20, grid.width // 4)):
            result[box.slices] = reader.read(box)
        return result, reader.verdict()


def polygons(path, shapes, kinds, crs="EPSG:32633"):
    def placed(shape):
        if shape is None or shape.is_empty:
            return shape
        shape = shapely.affinity.affine_transform(shape, PLACE["transform"].to_shapely())
        return shapely.geometry.shape(transform_geom("EPSG:32633", crs, shape))

    wkb = shapely.to_wkb([placed(shape) for shape in shapes])
    pyogrio.raw.write(
        path, wkb, [np.array(kinds, object)], ["kind"], crs=crs, geometry_type="Unknown"
    )
    return path
