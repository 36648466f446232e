"""Zeros that a program wrote are nodata; black or white that is ground stays ground."""

from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import rsseg_tf
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.datasets.view import View
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import HEIGHT, TRUTH, counts, dataset, found, picture
from tests.audit.test_inferred_nodata import COLLAR, opened
from tests.support import write

FIELD = picture(0, np.zeros((900, 1000), int))
ROWS, COLUMNS = np.indices(FIELD.shape[1:])
# It holds a whole cell, which shows no rim.
CLOUD = np.hypot(ROWS - 400, COLUMNS - 400) < 260
CLOUD[800:810, 250:262] = True


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    return write(tmp_path_factory.mktemp("masked") / "i.tif", FIELD * ~CLOUD)


@settings(max_examples=15)
@given(st.integers(0, 899), st.integers(0, 999), st.integers(1, 400))
def test_any_window_shows_the_same_masked_pixels(masked, top, left, side):
    with ExitStack() as stack:
        reader = ImageReader(stack, [masked], keep_border=False)
        box = Box(top, left, top + side, left + side).clipped(reader.grid.box)
        assert np.array_equal(~reader.read(box)[1], CLOUD[box.slices])


@pytest.mark.parametrize("factor", [np.uint16(20), np.float32(0.001)])
def test_masked_zeros_are_nodata_in_any_type_unless_they_are_kept(factor, tmp_path):
    image = write(tmp_path / "i.tif", picture() * factor * (TRUTH != 2))
    _, valid, told = opened(Scene("", (image,)))
    assert np.array_equal(valid, TRUTH != 2) and told == {"border"}
    assert opened(Scene("", (image,), keep_border=True))[1].all()


@pytest.mark.parametrize("water", [CLOUD, COLUMNS < 300], ids=["a lake", "along an edge"])
def test_water_that_fades_into_black_is_ground(water, tmp_path):
    light = np.clip(ndimage.distance_transform_edt(~water) / 80, 0, 1)
    pixels = np.rint(FIELD * light).astype("uint8")
    assert opened(Scene("", (write(tmp_path / "i.tif", pixels),)))[1].all()


def test_zero_in_a_single_band_is_a_value(tmp_path):
    image = write(tmp_path / "i.tif", picture()[0] * (TRUTH != 2))
    assert opened(Scene("", (image,)))[1].all()


def test_a_tagged_gap_in_one_band_is_missing_but_a_dark_value_is_not(tmp_path):
    pixels = picture()
    pixels[2, :, 40:] = pixels[0, 5, 5] = 0
    scene = Scene("", (write(tmp_path / "i.tif", pixels, nodata=0),))
    data, valid, _ = opened(scene, View((("red", "green", "blue"),)))
    assert valid.all() and np.isnan(data[2, :, 40:]).all() and np.isnan(data).sum() == 64 * 24


def snowy(folder):
    pixels, truth = picture(), np.where(TRUTH == 2, 0, TRUTH)
    pixels[:, 52:], truth[52:] = 255, 2
    return write(folder / "snow.tif", pixels), write(folder / "snow_labels.tif", truth)


def test_a_border_with_a_class_of_its_own_stops_until_it_is_kept(tmp_path):
    scene = dict(zip(("image", "label"), (path.name for path in snowy(tmp_path)), strict=True))
    assert "labelled as pond" in found(dataset(tmp_path, scene))["flat-ground"].message
    assert counts(dataset(tmp_path, scene | {"keep_border": True}))["pond"] == 12 * 64


def test_init_keeps_labelled_snow_along_an_edge(tmp_path):
    file = rsseg_tf.init(*snowy(tmp_path), tmp_path / "d.yaml")
    assert list(counts(file).values())[2] == 12 * 64


def test_labels_that_go_on_under_a_border_leave_it_nodata(tmp_path):
    write(tmp_path / "i.tif", picture() * ~COLLAR)
    write(tmp_path / "l.tif", np.choose(TRUTH, (2, 1, 0)).astype("uint8"))
    file = dataset(tmp_path, {"image": "i.tif", "label": "l.tif"})
    assert "flat-ground" not in found(file) and counts(file)["ignored"] == COLLAR.sum()


def test_a_model_that_has_learnt_flat_ground_doubts_a_border(tmp_path):
    scene = Scene("", snowy(tmp_path)[:1])
    assert opened(scene, View(flat_ground=True))[2] == {"border", "flat-ground"}


def test_a_gap_in_a_height_is_not_mapped_but_small_holes_are(tmp_path):
    height = HEIGHT.copy()
    height[:, 40:] = height[10:14, 5:9] = height[50, 20] = np.nan
    image, ndsm = write(tmp_path / "i.tif", picture()), write(tmp_path / "h.tif", height)
    with open_scene(Scene("", (image,), ndsm=ndsm), View(heights=("ndsm",))) as reader:
        reader.read(reader.grid.box)
        strips = [reader.mappable(box) for box in reader.grid.box.blocks(20, 30)]
    assert sum(map(np.sum, strips)) == 64 * 40 and strips[0].all()
