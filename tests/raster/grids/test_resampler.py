from contextlib import ExitStack

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from rasterio.crs import CRS
from rasterio.enums import Resampling
from scipy import ndimage

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.grids.orientation import exif_orientation
from rsseg_tf.raster.grids.resampler import Resampler
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.reading.pixels import ArrayPixels, ResampledPixels
from tests.support import noise, write

SHAPES = st.tuples(st.integers(1, 30), st.integers(1, 30))


def resampled(planes, shape, box=None):
    pixels = ResampledPixels(ArrayPixels(np.moveaxis(planes, 0, -1)), Grid(*shape))
    return pixels.read(box or pixels.grid.box)


@given(SHAPES, SHAPES)
def test_shrinking_averages_over_each_pixels_area(target, more):
    data = noise(1, np.add(target, more), "float32")
    fine = np.kron(data[0], np.ones(target))
    expected = fine.reshape(target[0], data.shape[1], target[1], data.shape[2]).mean((1, 3))
    np.testing.assert_allclose(resampled(data, target)[0][0], expected, rtol=1e-4)


@given(SHAPES, SHAPES)
def test_enlarging_is_bilinear(source, more):
    data, target = noise(1, source, "float32"), np.add(source, more)
    expected = ndimage.zoom(data[0], target / source, order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(resampled(data, target.tolist())[0][0], expected, rtol=1e-4)


@given(SHAPES, SHAPES, st.integers(1, 12))
def test_a_pixel_does_not_depend_on_the_window(source, target, side):
    data, resampler = noise(2, source, "float32"), Resampler(source, target)
    data[:, data[0] < 60] = np.nan
    whole, labels = resampled(data, target)[0], noise(1, source)[0]
    nearest = resampler.nearest(labels, Box(0, 0, *target))
    for box in Box(0, 0, *target).blocks(side):
        np.testing.assert_array_equal(resampled(data, target, box)[0], whole[:, *box.slices])
        part = resampler.nearest(labels[resampler.needs(box).slices], box)
        np.testing.assert_array_equal(part, nearest[box.slices])


def test_nodata_has_no_weight():
    data = np.ma.masked_array(np.full((1, 6, 6), 200, "uint8"))
    data[0, :, :4] = 0
    data[0, :, :4] = np.ma.masked
    values, valid = resampled(data, (2, 2))
    assert values.dtype == np.uint8 and (values[0, :, 1] == 200).all()
    assert valid.tolist() == [[False, True]] * 2


def test_the_smallest_overview_that_is_fine_enough_is_read(tmp_path):
    data = noise(4, (128, 128))
    data[3], data[3, :32] = 255, 0
    path = write(tmp_path / "a.tif", data, photometric="RGB", alpha="YES")
    with rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 4, 8], Resampling.average)
    with ExitStack() as stack:
        image = ImageReader(stack, [path])
        sides = [image.reduced(stack, (side, side)).grid.width for side in (100, 50, 32, 5)]
        values, valid = image.reduced(stack, (32, 32)).read(Box(0, 0, 32, 32))
    assert sides == [128, 64, 32, 16] and not valid[:8].any() and valid[8:].all()
    np.testing.assert_allclose(
        values[:, 8:], data[:3, 32:].reshape(3, 24, 4, 32, 4).mean((2, 4)), atol=1.1
    )


@pytest.mark.parametrize(
    ("crs", "corner", "step", "sides"),
    [
        (32633, (500_000, 5_800_000), 0.25, (0.25, 0.25)),
        (2263, (990_000, 200_000), 1, (0.3048006, 0.3048006)),  # US survey feet
        (3857, (0, 8_399_738), 1, (0.5008, 0.5013)),  # at 60 degrees north
        (4326, (10, 60), 1e-5, (1.1141, 0.558)),  # a degree there is 111.41 by 55.80 km
        (None, (5, 5), 2, None),
    ],
)
def test_pixel_sizes_are_metres_on_the_ground(crs, corner, step, sides):
    grid = Grid(10, 10, Affine(step, 0, corner[0], 0, -step, corner[1]), crs and CRS.from_epsg(crs))
    assert grid.pixel_sides == (sides and pytest.approx(sides, rel=1e-3))


@pytest.mark.parametrize("suffix", ["jpg", "png"])
@pytest.mark.parametrize("code", range(2, 9))
def test_every_exif_turn_is_undone(code, suffix, tmp_path):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[0x0112] = code
    Image.fromarray(noise(1, (5, 7))[0]).save(path, exif=exif)
    stored, shown = np.array(Image.open(path)), np.array(ImageOps.exif_transpose(Image.open(path)))
    turn, box = exif_orientation(path, (5, 7)), Box(1, 2, 3, 6)
    np.testing.assert_array_equal(turn.undo(shown[turn.box(box).slices]), stored[box.slices])
