"""Where only one reading makes sense, it is taken and told."""

import shutil
from contextlib import ExitStack

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from scipy import ndimage

import rsseg_tf
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.inference.image_input import as_mosaic
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import HEIGHT, ROOF, TRUTH, picture
from tests.inference.test_vectorize import write_map
from tests.labelling import as_trained, polygons
from tests.support import PLACE, TOWN_PLACE, moved, read, write

ROWS, COLUMNS = np.indices(TRUTH.shape)
COLLAR = ROWS + COLUMNS > 100


def opened(scene, view=None):
    """Return the channels, what has data, and the codes of what is told."""
    with ExitStack() as stack:
        reader = SceneReader(stack, scene, view)
        data, valid = reader.read(reader.grid.box)
        return data, valid, {own.code for own in reader.notes}


@pytest.mark.parametrize("fill", [-9999, -32767, 9999])
@pytest.mark.parametrize("place", [PLACE, moved(0.5, 0.5)], ids=["same grid", "resampled"])
def test_an_untagged_fill_value_reads_as_a_tagged_one(fill, place, tmp_path):
    image, holed = write(tmp_path / "i.tif", picture()), HEIGHT.copy()
    holed[30:38, 20:28] = fill
    (tagged, _, _), (bare, _, told) = (
        opened(
            Scene(
                "", (image,), ndsm=write(tmp_path / f"{tag}.tif", holed, place=place, nodata=tag)
            ),
            View(heights=("ndsm",)),
        )
        for tag in (fill, None)
    )
    np.testing.assert_array_equal(bare, tagged)
    assert told == {"fill-value"}


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize(
    ("zoom", "options", "share"),
    [(1, {}, 1), (4, {"compress": "jpeg", "photometric": "ycbcr"}, 0.99), (20, {}, 1)],
)
def test_a_flat_border_is_nodata_but_a_shadow_or_white_roof_is_ground(
    value, zoom, options, share, tmp_path
):
    truth, collar = (np.kron(own, np.ones((zoom, zoom), own.dtype)) for own in (TRUTH, COLLAR))
    pixels = picture(0, truth)
    flat = truth == 1
    flat[: 6 * zoom, 30 * zoom : 40 * zoom] = True
    light = np.clip(ndimage.distance_transform_edt(~flat) / 4, 0, 1) ** 2
    pixels = np.rint(pixels * light + value * (1 - light)).astype("uint8")
    pixels[:, collar] = value
    image = write(tmp_path / "i.tif", pixels, **options)
    _, valid, told = opened(Scene("", (image,)))
    assert (np.mean(valid != collar) >= share, told) == (True, {"border"})
    assert valid[truth == 1].all()
    assert opened(Scene("", (image,), keep_border=True))[1].all()


def test_a_white_roof_in_a_corner_is_ground(tmp_path):
    pixels = picture()
    pixels[:, :16, :16] = 255
    assert opened(Scene("", (write(tmp_path / "i.tif", pixels),)))[1].all()


@pytest.mark.parametrize("off", [0, 0.4, 0.6])
def test_a_tiles_border_hides_no_neighbour_and_a_fraction_of_a_pixel_leaves_no_seam(off, tmp_path):
    west = picture()[..., :48].copy()
    west[..., 32:] = 0
    files = (
        write(tmp_path / "a.tif", west),
        write(tmp_path / "b.tif", picture()[..., 32:], place=moved(32 + off)),
    )
    data, valid, told = opened(as_mosaic([Scene("", (file,)) for file in files], "", View()))
    assert valid.all()
    assert np.array_equal(data[..., -32:], picture()[..., 32:])
    assert told == {"border", *["resampled"] * (off > 0)}


def test_another_bit_depth_maps_as_8_bits_do(run, town, tmp_path, capsys):
    own = rsseg_tf.load_dataset(town)
    pixels, maps = as_trained(own, own.splits["test"][0])[0], []
    for name, values in enumerate((pixels, pixels / np.float32(255), pixels * np.uint16(257))):
        image = write(tmp_path / f"{name}.tif", values, place=TOWN_PLACE)
        maps.append(read(rsseg_tf.predict(run, image, tmp_path / f"map{name}.tif")))
    assert all(np.mean(other == maps[0]) > 0.9995 for other in maps[1:])
    errors = capsys.readouterr().err
    assert (errors.count("[value-scale]"), "warning" in errors) == (2, False)


def test_names_of_bands_that_are_taken_by_position_are_told(tmp_path):
    names = {"descriptions": ("SR_B2", "SR_B3", "SR_B4")}
    image = write(tmp_path / "i.tif", picture(), says=names)
    assert opened(Scene("", (image,)), View((("red", "green", "blue"),)))[2] == {"band-guess"}


def test_an_edit_of_any_file_of_a_shapefile_shows(tmp_path):
    polygons(tmp_path / "x.shp", [ROOF], ["roof"])
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / file.name.upper())
    before = file_stamps([tmp_path / "X.SHP"])
    shutil.copy(
        polygons(tmp_path / "y.shp", [ROOF], ["pond"]).with_suffix(".dbf"), tmp_path / "X.DBF"
    )
    assert file_stamps([tmp_path / "X.SHP"]) != before


def test_polygons_are_cut_at_the_antimeridian(tmp_path):
    crs = "+proj=tmerc +lon_0=180 +lat_0=-17 +datum=WGS84"
    source = write_map(
        tmp_path / "m.tif", TRUTH % 2, crs, Affine(1, 0, -16, 0, -1, 0), ("no", "roof")
    )
    file = rsseg_tf.vectorize(source, tmp_path / "o.geojson", only=["roof"])
    _, _, shapes, (_, _, areas) = pyogrio.raw.read(file)
    west, _, east, _ = shapely.bounds(shapely.get_parts(shapely.from_wkb(shapes))).T
    assert (east - west < 1e-3).all()
    assert (west.min(), east.max(), areas.sum()) == (-180, 180, pytest.approx(256))
