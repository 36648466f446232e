"""One piece of ground gives one map, however its files hold it."""

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.training.plan import make_plan
from tests.labelling import as_trained, polygons
from tests.support import (
    TINY,
    TOWN_PLACE,
    as_flags,
    noise,
    read,
    write,
    write_dataset,
    write_in_town,
)

TOWN = generate_town(99, (150, 210))
NAMES = ["NIR", "Red", "Green", "Blue", "Red edge"]
FIVE = np.concatenate([TOWN.image, noise(2, (150, 210))])
few = settings(max_examples=12)


def at(zoom, top=0, left=0):
    return TOWN_PLACE | {
        "transform": TOWN_PLACE["transform"] @ Affine.translation(left, top) @ Affine.scale(zoom)
    }


@pytest.fixture(scope="module")
def mapped(run, tmp_path_factory):
    """Return a function that maps an image and returns the labels."""
    out = tmp_path_factory.mktemp("maps") / "map.tif"
    return lambda image, **options: read(
        rsseg_tf.predict(run, image, out, overwrite=True, **options)
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("views")


@pytest.fixture(scope="module")
def clean(mapped, folder):
    return mapped(write_in_town(folder / "clean.tif", TOWN.image))


@few
@given(st.permutations(range(5)), st.sampled_from(["described", "stated", "files"]))
def test_bands_in_any_order_give_the_same_map(mapped, folder, clean, order, how):
    names, data = [NAMES[index] for index in order], FIVE[order]
    if how == "files":
        image = [
            write_in_town(folder / f"a_{n}.tif", band) for n, band in zip(names, data, strict=True)
        ]
    else:
        image = write_in_town(
            folder / "a.tif", data, says={"descriptions": names} if how == "described" else {}
        )
    np.testing.assert_array_equal(mapped(image, bands=names if how == "stated" else None), clean)


def test_the_crf_is_guided_by_the_same_bands(run, mapped, folder, clean, tmp_path):
    image = write_in_town(tmp_path / "a.tif", FIVE[::-1])
    options = {
        "refine": "superpixel-crf",
        "bands": NAMES[::-1],
        "probabilities": tmp_path / "p.tif",
    }
    expected = mapped(folder / "clean.tif", refine="superpixel-crf")
    np.testing.assert_array_equal(mapped(image, **options), expected)
    later = rsseg_tf.refine(image, tmp_path / "p.tif", tmp_path / "r.tif", method="superpixel-crf")
    np.testing.assert_array_equal(read(later), expected)


@few
@given(st.integers(1, 149), st.integers(1, 209), st.sampled_from([1, 0.6, 1.7]))
def test_a_scene_cut_into_tiles_gives_the_same_map(mapped, folder, row, column, zoom):
    image = write(folder / "whole.tif", TOWN.image, place=at(zoom))
    expected, joined, sources = mapped(image), np.full((150, 210), 255), ""
    boxes = [
        Box(t, left, b, r)
        for t, b in ((0, row), (row, 150))
        for left, r in ((0, column), (column, 210))
    ]
    for number, box in enumerate(boxes):
        (west, north), (east, south) = (at(zoom)["transform"] @ p for p in (box[1::-1], box[:1:-1]))
        joined = np.minimum(joined, part := mapped(image, area=(west, south, east, north)))
        assert (part != 255).sum() == box.area
        write(folder / f"{number}.tif", TOWN.image[:, *box.slices], place=None)
        size = f'xSize="{box.shape[1]}" ySize="{box.shape[0]}"'
        sources += (
            f"<SimpleSource><SourceFilename>{folder}/{number}.tif</SourceFilename>"
            f'<SourceBand>BAND</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{box.left}" yOff="{box.top}" {size}/></SimpleSource>'
        )
    np.testing.assert_array_equal(joined, expected)
    bands = "".join(
        f'<VRTRasterBand dataType="Byte">{sources.replace("BAND", n)}</VRTRasterBand>'
        for n in "123"
    )
    (folder / "tiles.vrt").write_text(
        '<VRTDataset rasterXSize="210" rasterYSize="150"><SRS>EPSG:32633</SRS><GeoTransform>'
        f"{str(at(zoom)['transform'].to_gdal())[1:-1]}</GeoTransform>{bands}</VRTDataset>"
    )
    np.testing.assert_array_equal(mapped(folder / "tiles.vrt"), expected)


def test_a_finer_image_is_read_at_the_models_pixel_size(run, clean, tmp_path, cli):
    data = TOWN.image.repeat(3, 1).repeat(3, 2)
    mask = np.ones(data.shape[1:], bool)
    mask[100:104, 200:202] = False
    image = write(tmp_path / "a.tif", data, place=at(1 / 3), mask=mask)
    flags = ("--out", tmp_path / "m.tif", "--probabilities", tmp_path / "p.tif", "--overwrite")
    errors = cli("predict", run, image, *flags)[2]
    assert "pixels of 8.33 cm" in errors and "model's pixel size of 25 cm" in errors
    labels, probabilities = read(tmp_path / "m.tif"), read(tmp_path / "p.tif")
    with rasterio.open(tmp_path / "m.tif") as result:
        assert result.transform == at(1 / 3)["transform"]
    assert np.array_equal(labels != 255, mask) and (labels[1::3, 1::3] == clean).mean() > 0.998
    # The probabilities were resampled: borders between classes are smooth, not in steps of three.
    assert 0.8 < (labels == clean.repeat(3, 0).repeat(3, 1)).mean() < 0.995
    np.testing.assert_allclose(probabilities.sum(0)[mask], 1, atol=1e-4)
    assert "pixel size" not in cli("predict", run, image, *flags, "--no-resample")[2]
    as_stored = rsseg_tf.predict(
        run, np.ma.masked_array(np.moveaxis(data, 0, -1), np.dstack([~mask] * 3))
    )
    np.testing.assert_array_equal(read(tmp_path / "m.tif"), as_stored)


@pytest.mark.parametrize("pixels", [1, 5000])
def test_the_height_of_resampled_strips_leaves_the_map_as_it_is(
    pixels, mapped, tmp_path, monkeypatch
):
    image = write(tmp_path / "a.tif", TOWN.image.repeat(3, 1).repeat(3, 2), place=at(1 / 3))
    expected = mapped(image)
    monkeypatch.setattr("rsseg_tf.inference.predictor.STRIP_PIXELS", pixels)
    np.testing.assert_array_equal(mapped(image), expected)


def test_a_pixel_size_can_be_stated(run, mapped, tmp_path, capsys):
    expected = mapped(write(tmp_path / "placed.tif", TOWN.image, place=at(2)))
    plain = write(tmp_path / "plain.tif", TOWN.image, place=None)
    np.testing.assert_array_equal(mapped(plain, pixel_size=0.5), expected)
    np.testing.assert_array_equal(
        rsseg_tf.predict(run, np.moveaxis(TOWN.image, 0, -1), pixel_size=0.5), expected
    )
    assert (mapped(plain) != expected).any() and "--pixel-size" in capsys.readouterr().err
    with pytest.raises(rsseg_tf.InputError, match="30 m is beyond the limit for resampling"):
        mapped(plain, pixel_size=30)
    with pytest.raises(rsseg_tf.InputError, match=r"own pixel size of 50 cm.*ignored-input"):
        mapped(tmp_path / "placed.tif", pixel_size=1)


@pytest.mark.parametrize(
    ("stored", "scale", "offset"),
    [
        (TOWN.image.astype("uint16") * 8 + 1000, 0.125, -125),
        (TOWN.image.astype("int16") + 20, 1, -20),
        (TOWN.image, 1e-4, 0),  # the model was trained on these numbers, without their scale
    ],
)
def test_values_reach_the_model_in_its_units(stored, scale, offset, mapped, clean, tmp_path):
    image = write_in_town(
        tmp_path / "a.tif", stored, says={"scales": [scale] * 3, "offsets": [offset] * 3}
    )
    np.testing.assert_array_equal(mapped(image), clean)


def test_scenes_that_are_stored_differently_train_as_one(tmp_path):
    says = {"scales": [0.01] * 3}
    write_in_town(tmp_path / "a.tif", TOWN.image.astype("uint16") * 100, says=says)
    write_in_town(tmp_path / "b.tif", TOWN.image[::-1], says={"descriptions": NAMES[2::-1]})
    write_in_town(tmp_path / "l.tif", TOWN.labels)
    scenes = [{"image": f"{name}.tif", "label": "l.tif"} for name in "ab"]
    file = write_dataset(
        tmp_path,
        bands=["nir", "red", "green"],
        classes=list("abcdef"),
        scenes=scenes,
    )
    for name in "ab":
        np.testing.assert_allclose(
            as_trained(rsseg_tf.load_dataset(file), name)[0], TOWN.image, rtol=1e-5
        )


def test_scenes_of_mixed_pixel_sizes_train_at_one(tmp_path, cli):
    small = (..., slice(None, None, 3), slice(None, None, 3))
    for name, part, zoom in (("a", ..., 1), ("b", small, 3)):
        write(tmp_path / f"{name}.tif", TOWN.image[part], place=at(zoom))
        write(tmp_path / f"{name}_l.tif", TOWN.labels[part], place=at(zoom))
        write(
            tmp_path / f"{name}_h.tif",
            TOWN.ndsm[part] / 0.3048,
            place=at(zoom),
            says={"units": ["ft"]},
        )
    scenes = [{"image": f"{n}.tif", "label": f"{n}_l.tif", "ndsm": f"{n}_h.tif"} for n in "ab"]
    file = write_dataset(
        tmp_path, bands=["nir", "red", "green"], classes=list("abcdef"), scenes=scenes
    )
    output = cli("inspect", file)[1]
    assert "pixel size 25 cm to 75 cm" in output and "resample b (75 cm) to 25 cm" in output
    for size, metres, shape in (("native", 0.25, (150, 210)), (0.5, 0.5, (75, 105))):
        plan = make_plan(
            rsseg_tf.load_dataset(file), rsseg_tf.load_recipe("quick", TINY | {"pixel_size": size})
        )
        assert plan.metadata.pixel_size == metres and {part.box.shape for part in plan.train} == {
            shape
        }
        assert plan.metadata.heights[0].mean == pytest.approx(TOWN.ndsm.mean(), rel=0.05)
    errors = cli("train", file, "--out", tmp_path / "run", *as_flags(TINY))[2]
    assert "nothing is being checked" in errors
    assert read_metadata(model_file(tmp_path / "run")).pixel_size == 0.25


def test_an_area_picks_among_images(run, clean, tmp_path, cli):
    for number in range(2):
        write(tmp_path / f"images/{number}.tif", TOWN.image, place=at(1, left=210 * number))
    area = polygons(
        tmp_path / "area.geojson", [shapely.Point(50, 40).buffer(20)], [""], "EPSG:4326"
    )
    status, output, errors = cli(
        "predict", run, tmp_path / "images", "--area", area, "--out", tmp_path / "maps"
    )
    assert status == 0 and "1.tif: outside the area" in errors and len(output.split()) == 1
    labels = read(tmp_path / "maps/0.tif")
    assert (labels != 255).sum() == pytest.approx(np.pi * 40**2, rel=0.01)
    assert np.array_equal(labels[labels != 255], clean[labels != 255])
    assert (
        cli("predict", run, tmp_path / "images/1.tif", "--area", area, "--out", tmp_path / "m.tif")[
            0
        ]
        == 2
    )
