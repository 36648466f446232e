"""Writing and decoding labels, for tests."""

from contextlib import ExitStack

import numpy as np
import pyogrio
import rasterio
import shapely
from rasterio.warp import transform_geom

import rsseg_tf
from rsseg_tf.datasets.reader import SceneReader, dataset_view, open_labels
from rsseg_tf.raster.grids.grid import Grid
from tests.support import PLACE

GRID = Grid(48, 64, PLACE["transform"], rasterio.CRS.from_epsg(32633))


def decode(label, table, grid=GRID):
    with ExitStack() as stack:
        reader, result = open_labels(stack, label, table, grid), np.empty(grid.box.shape, "uint8")
        for box in grid.box.blocks(max(20, grid.width // 4)):
            result[box.slices] = reader.read(box)
        return result, list(map(str, reader.verdict()))


def polygons(path, shapes, kinds, crs="EPSG:32633", field="kind", **options):
    def placed(shape):
        if shape is None or shape.is_empty:
            return shape
        shape = shapely.affinity.affine_transform(shape, PLACE["transform"].to_shapely())
        return shapely.geometry.shape(transform_geom("EPSG:32633", crs, shape))

    wkb = shapely.to_wkb([placed(shape) for shape in shapes])
    pyogrio.raw.write(
        path, wkb, [np.array(kinds, object)], [field], crs=crs, geometry_type="Unknown", **options
    )
    return path


def drafted(images, labels, folder, **options):
    """Return what `inspect` finds in the draft of `init`, which must have no problem."""
    report = rsseg_tf.inspect(
        rsseg_tf.init(images, labels, folder / "draft.yaml", overwrite=True, **options)
    )
    assert report.problems == []
    return report


def shares(report, scene=None):
    """Return the pixels of each class by name, in one scene or in all."""
    counts = report.class_counts[scene] if scene else sum(report.class_counts.values())
    return dict(zip([*report.dataset.table.names, "ignored"], counts.tolist(), strict=True))


def as_trained(dataset, scene):
    """Return a scene's bands and labels as the reader gives them."""
    with ExitStack() as stack:
        reader = SceneReader(stack, dataset.scenes[scene], dataset_view(dataset))
        return reader.read(reader.grid.box)[0], reader.labels(dataset.table).read(reader.grid.box)
