"""Products as their vendors lay them out, in small synthetic imitations."""

import json

import numpy as np
import pytest

from rsseg_tf import InputError
from rsseg_tf.datasets.view import View, real_units
from rsseg_tf.drafting.band_survey import survey_bands
from rsseg_tf.inference.image_input import as_mosaic
from rsseg_tf.inference.loose_images import image_scenes
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import HEIGHT, picture
from tests.audit.test_inferred_nodata import opened
from tests.support import PLACE, moved, write

RGB = ("red", "green", "blue")
REAL = View((RGB,), units=real_units(RGB))
STEPS = picture() * np.uint16(10)


def scenes(*paths):
    return image_scenes(paths, one_scene=True)


def stac_item(folder, version="1.0.0", start="./", **properties):
    assets = {}
    for name, plane in zip(RGB, STEPS + 1000, strict=True):
        file = write(folder / f"{name[::-1]}.tif", plane).name
        bands = {
            "eo:bands": [{"common_name": name}],
            "raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 0}],
        }
        if version == "1.1.0":
            bands = {"bands": [{"eo:common_name": name}], "raster:scale": 1e-4}
            bands |= {"raster:offset": -0.1}
        assets[file[:-4]] = {"href": start + file, "roles": ["data"], **bands}
    assets["scl"] = {"href": write(folder / "classes.tif", STEPS[0]).name, "roles": ["data"]}
    assets["visual"] = {"href": write(folder / "look.tif", picture()).name, "roles": ["visual"]}
    item = {"type": "Feature", "stac_version": version, "properties": properties, "assets": assets}
    (folder / "item.json").write_text(json.dumps(item))
    return folder / "item.json"


@pytest.mark.parametrize(("version", "start"), [("1.0.0", "./"), ("1.1.0", "s3://bucket/a/")])
def test_a_stac_item_names_and_scales_its_bands(version, start, tmp_path):
    item = stac_item(tmp_path, version, start)
    listed = Scene("", tuple(tmp_path / f"{name[::-1]}.tif" for name in RGB[::-1]))
    for (scene,) in (scenes(item), scenes(tmp_path), [listed]):
        np.testing.assert_allclose(opened(scene, REAL)[0], STEPS / 1e4, atol=1e-6)
    assert str(item) in [name for name, *_ in file_stamps(listed.image)]


def test_an_offset_that_was_applied_is_not_applied_again(tmp_path):
    item = stac_item(tmp_path, **{"earthsearch:boa_offset_applied": True})
    np.testing.assert_allclose(opened(*scenes(item), REAL)[0], STEPS / 1e4 + 0.1, atol=1e-6)


def test_an_item_without_its_files_is_refused(tmp_path):
    item = stac_item(tmp_path / "a").rename(tmp_path / "item.json")
    with pytest.raises(InputError, match=r"item\.json: is a STAC item without its bands"):
        opened(*scenes(item))


@pytest.mark.parametrize(("level", "kind"), [("L2A", "BOA"), ("L1C", "RADIO")])
def test_the_band_files_of_a_sentinel_2_product_have_its_offset(level, kind, tmp_path):
    bands = tmp_path / "GRANULE/T33UWT/IMG_DATA/R10m"
    planes = [*(STEPS + np.uint16([1300, 1200, 1100])[:, None, None]), *STEPS]
    for name, plane in zip(("B04", "B03", "B02", "B08", "AOT", "TCI"), planes, strict=True):
        lossless = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
        write(bands / f"T33UWT_20240101T100000_{name}_10m.jp2", plane, **lossless)
    tag = f"{kind}_ADD_OFFSET"
    offsets = "".join(f'<{tag} band_id="{n}">{-1000 - 100 * n}</{tag}>' for n in range(13))
    (tmp_path / f"MTD_MSI{level}.xml").write_text(f"<Product>{offsets}</Product>")
    (scene,) = scenes(bands)
    view = View(((*RGB, "nir"),), bands=RGB, units=real_units(RGB))
    assert np.array_equal(opened(scene, view)[0], STEPS)


@pytest.mark.parametrize("extra", ["QA60", "MSK_CLDPRB", "SCL, Scene Classification", "QA_PIXEL"])
def test_a_quality_layer_is_no_band(extra, tmp_path):
    names = {"descriptions": ("B4", extra, "B3", "B2")}
    scene = Scene("", (write(tmp_path / "i.tif", STEPS[[0, 0, 1, 2]], says=names),))
    assert survey_bands([scene]).names == list(RGB)
    assert np.array_equal(opened(scene, REAL)[0], STEPS)
    assert len(opened(scene, View((("red", "band2", "green", "blue"),)))[0]) == 4


def test_the_masks_of_a_planet_order_are_no_tiles(tmp_path):
    for day in (0, 1):
        write(tmp_path / f"2024061{day}_3B_AnalyticMS_SR_clip.tif", STEPS, place=moved(64 * day))
        write(tmp_path / f"2024061{day}_3B_udm2_clip.tif", picture(), place=moved(64 * day))
    data, _, _ = opened(as_mosaic(scenes(tmp_path), "", View()))
    assert np.array_equal(data, np.tile(STEPS, 2))
    assert len(scenes(*tmp_path.glob("*udm2*"))) == 2


def test_band_files_of_unknown_names_are_not_taken_for_tiles(tmp_path):
    for number, plane in enumerate(STEPS, 2):
        write(tmp_path / f"LC08_SR_B{number}.TIF", plane)
    with pytest.raises(InputError, match="gdalbuildvrt -separate"):
        as_mosaic(scenes(tmp_path), "", View())


@pytest.mark.parametrize(
    ("names", "told"),
    [
        (("blau", "grün", "rot"), {"band-order"}),
        (("Bleu", "Vert", "Rouge"), {"band-order"}),
        (("0.49 Micrometers", "0.560 um", "0.665 µm"), {"band-order"}),
        (("ortho_1", "ortho_2", "ortho_3"), set()),
        (("SR_B1", "SR_B2", "SR_B3"), {"band-guess"}),
        (("niebieski", "zielony", "czerwony"), {"band-guess"}),
    ],
)
def test_names_are_understood_or_merely_count_or_stop(names, told, tmp_path):
    image = write(tmp_path / "i.tif", picture(), says={"descriptions": names})
    data, _, codes = opened(Scene("", (image,)), REAL)
    assert codes == told
    assert np.array_equal(data, picture()[:: -1 if "band-order" in told else 1])


@pytest.mark.parametrize("unit", ["US survey feet", "Foot_US", "ft", "international foot"])
def test_a_height_in_feet_is_read_in_metres(unit, tmp_path):
    ndsm = write(tmp_path / "h.tif", HEIGHT / 0.3048, says={"units": [unit]})
    scene = Scene("", (write(tmp_path / "i.tif", picture()),), ndsm=ndsm)
    data, _, _ = opened(scene, View(heights=("ndsm",), units=real_units(["ndsm"])))
    np.testing.assert_allclose(data[3], HEIGHT, atol=1e-4)


def test_the_height_of_another_tile_is_refused_although_it_has_no_crs(tmp_path):
    ndsm = write(tmp_path / "h.tif", HEIGHT, place=moved(640) | {"crs": None})
    scene = Scene("", (write(tmp_path / "i.tif", picture(), place=PLACE),), ndsm=ndsm)
    with pytest.raises(InputError, match=r"h\.tif: does not overlap"):
        opened(scene, View(heights=("ndsm",)))
