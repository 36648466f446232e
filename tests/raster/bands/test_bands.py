import zipfile
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as st
from rasterio.enums import ColorInterp as Tag

from rsseg_tf import InputError
from rsseg_tf.raster.bands.choice import Band, BandNaming, choose_bands
from rsseg_tf.raster.bands.names import meanings
from rsseg_tf.raster.reading.image import ImageReader
from tests.support import moved, noise, write

RGB, IRRG = ["red", "green", "blue"], ["nir", "red", "green"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Red", "GREEN", "b", "NIR", "RedEdge"], [*RGB, "nir", "rededge"]),
        (["Red edge", "Near-Infrared", "Band 1 (Blue)"], ["rededge", "nir", "blue"]),
        (["red_edge", "Red-668", "LWIR", "Panchro"], ["rededge", "red", "thermal", "pan"]),
        (["B04", "B03", "B02", "B08", "B8A"], [*RGB, "nir", None]),
        (["B4, central wavelength 665 nm", "B11, central wavelength 1610 nm"], ["red", "swir1"]),
        (["Band 1 (560 nm)", "842.0 Nanometers"], ["green", "nir"]),
        (["Blue-444", "Blue", "Red-650", "Red-668"], [None, "blue", None, None]),
        (["b1", "b2", "b3", "b4"], [None] * 4),
        (["Band 1", "Layer_2", None, "elevation"], [None] * 4),
    ],
)
def test_usual_spellings(names, expected):
    assert meanings(names) == expected


@given(st.permutations(["Red", "Green", "Blue", "NIR", "Red edge"]), st.sampled_from([RGB, IRRG]))
def test_named_bands_are_found_in_any_order(order, wanted):
    picks = choose_bands("a", [Band(name) for name in order], [wanted], BandNaming()).picks
    assert [order[pick].lower() for pick in picks] == wanted


def picked(path, layout, **naming):
    paths = path if isinstance(path, list) else [path]
    with ExitStack() as stack:
        reader = ImageReader(stack, paths, [layout], BandNaming(**naming))
        return *reader.read(reader.grid.box), " ".join(map(str, reader.notes))


def test_colour_tags_count_unless_they_are_the_writers_default(tmp_path):
    data, tags = noise(3), {"colorinterp": [Tag.blue, Tag.green, Tag.red]}
    backwards = write(tmp_path / "bgr.tif", data, says=tags, photometric="MINISBLACK")
    np.testing.assert_array_equal(picked(backwards, RGB)[0], data[::-1])
    values, _, notes = picked(write(tmp_path / "default.tif", data), IRRG)
    assert np.array_equal(values, data) and not notes


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (("Band 3", "Band 2", "Band 1"), [0, 1, 2]),
        (("alpha one", "x", "y"), [0, 1, 2]),
        (("green", "red", None), [2, 1, 0]),
    ],
)
def test_bands_without_a_known_name_go_by_position(names, order, tmp_path):
    path = write(tmp_path / "a.tif", noise(3), says={"descriptions": names})
    np.testing.assert_array_equal(picked(path, IRRG)[0], noise(3)[order])


def test_a_missing_band_is_refused_unless_the_user_names_them(tmp_path):
    path = write(tmp_path / "a.tif", noise(3), says={"descriptions": RGB})
    with pytest.raises(InputError, match=r"a\.tif: has 3 band.*red, green, blue.*nir.*--bands"):
        picked(path, IRRG)
    np.testing.assert_array_equal(picked(path, IRRG, stated=("G", "R", "NIR"))[0], noise(3)[::-1])
    with pytest.raises(InputError, match="has 3 band"):
        picked(path, IRRG, stated=("nir", "red"))


def test_alpha_masks_the_bands_that_are_taken_from_many(tmp_path):
    data = noise(6, dtype="uint16")
    data[5, :, :20] = 0
    says = {
        "descriptions": ("Blue", "Green", "Red", "NIR", "RedEdge", None),
        "colorinterp": [Tag.gray, *[Tag.undefined] * 4, Tag.alpha],
    }
    values, valid, _ = picked(write(tmp_path / "a.tif", data, says=says), RGB)
    assert np.array_equal(values, data[[2, 1, 0]]) and np.array_equal(valid, data[5] > 0)


def test_bands_on_a_coarser_grid_are_brought_to_the_finest(tmp_path):
    ramp = np.add.outer(np.arange(48.0), np.arange(64.0)).astype("float32")
    coarse = ramp.reshape(24, 2, 32, 2).mean((1, 3))
    paths = [
        write(tmp_path / "swir.tif", coarse, place=moved(0, zoom=2)),
        write(tmp_path / "red.tif", ramp * 2),
    ]
    values, valid, _ = picked(paths, ["swir1", "red"])
    assert valid.all() and np.array_equal(values[1], ramp * 2)
    np.testing.assert_allclose(values[0, 1:-1, 1:-1], ramp[1:-1, 1:-1], atol=1e-3)


@pytest.mark.parametrize("name", ["a b.nc", "a.zip", "a.dat"])
def test_whatever_gdal_opens_is_an_image(name, tmp_path):
    source = write(tmp_path / "source.tif", noise(3))
    if name.endswith(".zip"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.write(source, "deep/ortho.tif")
    else:
        rasterio.shutil.copy(source, tmp_path / name, driver="netCDF" if ".nc" in name else "ENVI")
    np.testing.assert_array_equal(picked(tmp_path / name, RGB)[0], noise(3))


def test_variables_are_bands_of_their_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(dict(zip(["lat", *RGB], noise(4), strict=True)))
    np.testing.assert_array_equal(picked(tmp_path / "a.h5", RGB)[0], noise(4)[1:])
