import numpy as np
import pytest
import rasterio
from affine import Affine

from rsseg_tf.raster.grids.grid import SIZE_TAG, Grid
from rsseg_tf.raster.grids.ground_area import GroundArea
from tests.inference.test_vectorize import write_map
from tests.support import write


def test_a_map_keeps_a_stated_pixel_size(tmp_path):
    labels = np.zeros((4, 6), "uint8")
    source = write_map(tmp_path / "map.tif", labels, None, Affine.identity(), pixel_size=10)
    with rasterio.open(source) as raster:
        grid = Grid.of(raster)
    assert (grid.pixel_sides, grid.resized(2, 3).pixel_size) == ((10, 10), 20)
    assert GroundArea(grid).in_metres and GroundArea(grid).of(grid.box) == 100


@pytest.mark.parametrize("text", ["ten", "nan", "inf", "-1", "0"])
def test_a_damaged_pixel_size_is_not_known(tmp_path, text):
    path = write(tmp_path / "map.tif", np.zeros((4, 6), "uint8"), place={})
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(**{SIZE_TAG: text})
    with rasterio.open(path) as raster:
        assert Grid.of(raster).pixel_size is None
