"""`init` on files that say something of their bands, nodata, orientation or place."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image, ImageOps
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp as Tag
from rasterio.rpc import RPC

import rsseg_tf
from tests.labelling import as_trained, drafted, polygons, shares
from tests.support import PLACE, moved, noise, patches, write, write_dataset

ROOF = np.zeros((48, 64), "uint8")
ROOF[4:20, 4:20] = 1
LEFT = np.broadcast_to(np.arange(64) < 32, (48, 64))


@pytest.mark.parametrize("kind", ["hard", "soft", "16 bits", "png"])
def test_alpha_is_a_mask(kind, tmp_path):
    data = noise(4, dtype="uint16" if kind == "16 bits" else "uint8")
    data[3] = np.where(LEFT, 0, np.iinfo(data.dtype).max)
    data[3, :, 32:36] = np.arange(1, 5) * 50 if kind == "soft" else data[3, 0, -1]
    options = {"driver": "PNG"} if kind == "png" else {"photometric": "RGB", "alpha": "YES"}
    image = write(tmp_path / f"a.{'png' if kind == 'png' else 'tif'}", data, **options)
    report = drafted(image, write(tmp_path / "l.tif", patches(2)), tmp_path)
    assert report.dataset.bands == ("red", "green", "blue")
    assert report.class_counts["a"].tolist() == [*np.bincount(patches(2)[~LEFT]), LEFT.sum()]


@pytest.mark.parametrize(
    ("count", "says", "expected"),
    [
        (4, {}, ("red", "green", "blue", "nir")),  # GDAL tags the fourth as alpha
        (3, {"colorinterp": [Tag.blue, Tag.green, Tag.red]}, ("blue", "green", "red")),
        (3, {"descriptions": ("Near Infrared", "R", "G")}, ("nir", "red", "green")),
        (3, {"descriptions": ("Band 1", "Band 2", "Band 3")}, ("red", "green", "blue")),
        (2, {"descriptions": ("VV", "VH")}, ("vv", "vh")),
    ],
)
def test_bands_are_drafted_as_the_file_names_them(count, says, expected, tmp_path):
    image = write(tmp_path / "a.tif", noise(count), says=says)
    dataset = drafted(image, write(tmp_path / "l.tif", ROOF), tmp_path).dataset
    assert dataset.bands == expected
    np.testing.assert_array_equal(as_trained(dataset, "a")[0], noise(count))


def test_one_file_for_each_band_is_one_scene(tmp_path):
    for name, band in zip(("blue", "green", "nir", "red edge", "red"), noise(5), strict=True):
        write(tmp_path / f"bands/field_transparent_reflectance_{name}.tif", band)
    dataset = drafted(tmp_path / "bands", write(tmp_path / "l.tif", ROOF), tmp_path).dataset
    assert dataset.bands == ("red", "green", "blue", "nir", "rededge")
    pixels, _ = as_trained(dataset, "field_transparent_reflectance")
    np.testing.assert_array_equal(pixels, noise(5)[[4, 1, 0, 2, 3]])


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        (ROOF + 2 * ROOF[::-1], {"nodata": 0}, [2560, 256, 256, 0]),
        (ROOF, {"nodata": 0}, [2816, 256, 0]),
        (ROOF, {"nodata": 0, "colormap": {0: (0, 0, 0), 1: (255, 0, 0)}}, [2816, 256, 0]),
        (np.where(ROOF, 1, 255).astype("uint8"), {"nodata": 255}, [256, 2816, 0]),
    ],
)
def test_a_nodata_tag_on_the_background(labels, options, expected, tmp_path, capsys):
    image = write(tmp_path / "a.tif", noise(3))
    report = drafted(image, write(tmp_path / "l.tif", labels, **options), tmp_path)
    assert report.class_counts["a"].tolist() == expected
    assert "tagged as nodata, but is taken for a class" in capsys.readouterr().err


@pytest.mark.parametrize("nodata", [0, 255])
def test_a_true_nodata_value_is_no_class(nodata, tmp_path):
    image = write(tmp_path / "a.tif", noise(3), mask=~LEFT if nodata == 0 else None)
    labels = np.where(LEFT, nodata, patches(2) + 1).astype("uint8")
    report = drafted(image, write(tmp_path / "l.tif", labels, nodata=nodata), tmp_path)
    assert [entry.value for entry in report.dataset.table.classes] == [1, 2]


def photograph(folder, code, drawn_on, shape):
    mask = ROOF[: shape[0], : shape[1]].copy()
    mask[4:10, 20:30] = 1  # no turn or flip maps it onto itself
    exif = Image.Exif()
    exif[0x0112] = code
    colours = np.array([(60, 110, 60), (220, 40, 40)], "uint8")[mask]
    Image.fromarray(colours).save(folder / "a.jpg", exif=exif, quality=95)
    Image.fromarray(mask).save(folder / "l.png", exif=exif)
    label = Image.open(folder / "l.png")
    drawn = np.array(ImageOps.exif_transpose(label) if drawn_on == "displayed" else label)
    Image.fromarray(drawn).save(folder / "l.png")
    return mask


@pytest.mark.parametrize("shape", [(48, 64), (48, 48)])
@pytest.mark.parametrize("drawn_on", ["displayed", "stored"])
@pytest.mark.parametrize("code", range(1, 9))
def test_labels_follow_a_photograph_however_it_is_turned(code, drawn_on, shape, tmp_path, capsys):
    mask = photograph(tmp_path, code, drawn_on, shape)
    dataset = rsseg_tf.load_dataset(
        rsseg_tf.init(tmp_path / "a.jpg", tmp_path / "l.png", tmp_path / "d.yaml")
    )
    np.testing.assert_array_equal(as_trained(dataset, "a")[1], mask)
    assert ("EXIF" in capsys.readouterr().err) == (code > 1)


def test_a_dataset_file_that_leaves_the_turn_open_is_stopped(tmp_path):
    mask = photograph(tmp_path, 3, "stored", (48, 64))
    scenes = [{"image": "a.jpg", "label": "l.png"}]
    report = rsseg_tf.inspect(
        write_dataset(tmp_path, bands=list("rgb"), classes=["a", "b"], scenes=scenes)
    )
    assert "EXIF" in report.problems[0] and np.array_equal(as_trained(report.dataset, "a")[1], mask)


def control(kind):
    """Return keywords that put an image where PLACE does, by control points or by RPCs."""
    if kind == "gcps":
        corners = [(0, 0), (64, 0), (0, 48), (64, 48)]
        points = [GroundControlPoint(y, x, *PLACE["transform"] @ (x, y)) for x, y in corners]
        return {"gcps": points, "crs": PLACE["crs"]}
    ground = np.array([PLACE["transform"] @ at for at in ((32, 24), (64, 24), (32, 48))])
    longitudes, latitudes = rasterio.warp.transform(PLACE["crs"], "EPSG:4326", *ground.T)

    def term(index):
        return np.eye(20)[index].tolist()

    # RPCs count from the middle of the first pixel.
    rpcs = RPC(
        0, 1, latitudes[0], latitudes[2] - latitudes[0], term(0), term(2), 23.5, 24,
        longitudes[0], longitudes[1] - longitudes[0], term(0), term(1), 31.5, 32,
    )  # fmt: skip
    return {"rpcs": rpcs} | ({"crs": "EPSG:4326"} if kind == "rpcs and a CRS" else {})


@pytest.mark.parametrize("kind", ["gcps", "rpcs", "rpcs and a CRS"])
def test_an_image_that_only_control_points_place(kind, run, tmp_path):
    image = write(tmp_path / "a.tif", noise(3), place=control(kind))
    for label in (
        polygons(tmp_path / "l.gpkg", [shapely.box(4, 4, 20, 20)], ["roof"]),
        write(tmp_path / "l.tif", np.pad(ROOF, 8), place=moved(-8, -8)),
    ):
        report = drafted(image, label, tmp_path)
        np.testing.assert_array_equal(as_trained(report.dataset, "a")[1], ROOF)
    assert report.pixel_sizes["a"] == pytest.approx(0.5, rel=0.01)
    result = rsseg_tf.vectorize(
        rsseg_tf.predict(run, image, tmp_path / "m.tif"), tmp_path / "m.gpkg"
    )
    info, _, wkb, (_, _, areas) = pyogrio.raw.read(result, layer=0)
    bounds = rasterio.warp.transform_bounds(
        info["crs"], PLACE["crs"], *shapely.total_bounds(shapely.from_wkb(wkb))
    )
    assert areas.sum() == pytest.approx(768, rel=0.01)
    np.testing.assert_allclose(bounds, (500_000, 5_799_976, 500_032, 5_800_000), atol=0.05, rtol=0)


def test_label_rasters_pair_by_place_whatever_their_names(tmp_path):
    truth = patches(3, (48, 256))
    for number in range(4):
        write(tmp_path / f"images/{number}.tif", noise(1), place=moved(64 * number))
    for name, left, right in (("2", 0, 100), ("1", 100, 256), ("3", 900, 910)):
        write(
            tmp_path / f"labels/{name}.tif", truth[:, left % 900 : right % 900], place=moved(left)
        )
    dataset = drafted(tmp_path / "images", tmp_path / "labels", tmp_path).dataset
    np.testing.assert_array_equal(
        np.hstack([as_trained(dataset, name)[1] for name in "0123"]), truth
    )


@pytest.mark.parametrize("as_layers", [False, True])
def test_one_file_or_layer_for_each_class(as_layers, tmp_path):
    image = write(tmp_path / "a.tif", noise(1))
    (folder := tmp_path / "labels").mkdir()
    for name, shape in (("ponds", shapely.box(30, 4, 34, 8)), ("roofs", shapely.box(4, 4, 20, 20))):
        polygons(
            folder / f"{'all' if as_layers else name}.gpkg",
            [shape],
            ["x"],
            field="note",
            layer=name,
        )
    assert shares(drafted(image, folder, tmp_path)) == {
        "background": 2800,
        "ponds": 16,
        "roofs": 256,
        "ignored": 0,
    }


def test_masks_take_their_names_from_the_list_beside_them(tmp_path):
    for name, data in (("a_jpg.rf.1f.png", noise(3)), ("a_jpg.rf.1f_mask.png", ROOF)):
        write(tmp_path / "d" / name, data, place=None, driver="PNG")
    (tmp_path / "d/_classes.csv").write_text("Pixel Value, Class\n0, background\n1, roof")
    assert shares(drafted(tmp_path / "d", tmp_path / "d", tmp_path))["roof"] == 256
