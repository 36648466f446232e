"""Small synthetic scenes, written in randomly combined ways: the clean result, or a stop."""

import json
from unittest.mock import patch

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.inference.image_input import as_mosaic
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import POND, ROOF, TRUTH, dataset, picture
from tests.audit.test_inferred_nodata import COLLAR, opened
from tests.labelling import as_trained, polygons
from tests.support import TOWN_PLACE, moved, read, write

NAMES = ("rgb", ("Red", "Green", "Blue"), ("B04", "B03", "B02"), ("665 nm", "560 nm", "490 nm"))
TOWN = generate_town(7, (128, 128)).image
TOWN_NAMES = (("NIR", "Red", "Green"), ("B08", "B04", "B03"), ("842 nm", "665 nm", "560 nm"))
LAYOUTS = ({}, {"tiled": True, "blockxsize": 16, "blockysize": 16}, {"compress": "lzw"})


def image_of(pick, order, folder):
    """Return the image's files, those of its tiles, and what has no data."""
    dtype, white = pick(("uint8", 255), ("uint16", 65535), ("float32", 1), ("float32", 255))
    pixels, names = (picture() * (white / 255)).astype(dtype)[order], pick(*NAMES)
    empty = pick("none", "black", "white", "tagged", "mask", *["fill", "nan"] * (dtype[0] == "f"))
    gone = COLLAR & (empty != "none")
    pixels[:, gone] = {"fill": -9999, "nan": np.nan, "white": white}.get(empty, 0)
    ending, driver = pick(("tif", "GTiff"), *[("img", "HFA"), ("dat", "ENVI")] * (empty != "mask"))
    options = {"driver": driver} | (pick(*LAYOUTS) if ending == "tif" else {})
    options |= {"nodata": 0} if empty == "tagged" else {}

    def written(name, bands, left=0, right=64):
        mask = ~gone[:, left:right] if empty == "mask" else None
        says = {"descriptions": [names[order[band]] for band in bands]}
        path, part = folder / f"{name}.{ending}", pixels[bands][..., left:right]
        return write(path, part, mask=mask, place=moved(left), says=says, **options)

    files = [written(f"part{n}", own) for n, own in enumerate(pick([[0, 1, 2]], [[0], [1], [2]]))]
    ends = pick([(0, 32), (32, 64)], [(0, 36), (24, 64)])
    return files, [written(f"tile{left}", [0, 1, 2], left, right) for left, right in ends], gone


def label_of(pick, folder):
    kind = pick("tif", "png", "gpkg", "geojson", "shp", "fgb", "masks", "labelme")
    spell = pick(str, str.upper, str.title, " {} ".format)
    if kind == "tif":
        return write(folder / "label.tif", TRUTH.astype(pick("uint8", "int16", "float32"))).name
    if kind == "png":
        planes = np.stack([TRUTH] * pick(1, 3))
        return write(folder / "label.png", planes, place=None, driver="PNG").name
    if kind == "masks":
        label = [{"path": f"{name}.tif", "burn": name} for name in ("roof", "pond")]
        for index, own in enumerate(label, 1):
            write(folder / own["path"], np.uint8(pick(1, 255)) * (index == TRUTH))
        return [label[0] | {"background": "background"}, label[1]]
    if kind == "labelme":
        shapes = [
            {"label": spell(name), "points": shapely.get_coordinates(shape)[:4].tolist()}
            for name, shape in (("roof", ROOF), ("pond", POND))
        ]
        text = json.dumps({"shapes": shapes, "imageHeight": 64, "imageWidth": 64})
        (folder / "label.json").write_text(text, pick("utf-8", "utf-8-sig"))
        return {"path": "label.json", "background": "background"}
    crs = pick("EPSG:32633", "EPSG:4326", "EPSG:3857", "EPSG:25832")
    polygons(folder / f"label.{kind}", [ROOF, POND], [spell("roof"), spell("pond")], crs)
    return {"path": f"label.{kind}", "field": "kind", "background": "background"}


@given(st.data())
def test_ordinary_ways_to_write_a_scene_give_the_clean_result(tmp_path_factory, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    folder = tmp_path_factory.mktemp("ways")
    files, tiles, gone = image_of(pick, data.draw(st.permutations(range(3))), folder)
    scene = {"image": [file.name for file in files], "label": label_of(pick, folder)}
    own = rsseg_tf.load_dataset(dataset(folder, {}, scene))
    check_dataset(own)  # a false stop is a fault too
    assert np.array_equal(as_trained(own, "s1")[1], TRUTH)
    view = dataset_view(own)
    for scene in (own.scenes["s1"], as_mosaic([Scene("", (t,)) for t in tiles], "", view)):
        values, valid, _ = opened(scene, view)
        assert np.array_equal(~valid, gone)
        np.testing.assert_allclose(values[:, valid], picture()[:, valid], atol=1e-3)


def doubtful_image(pick, order, pixels, known_names, path, place):
    """Write an 8-bit picture in a way that may not say enough to be read right."""
    gain, offset, dtype = pick(
        *[(1, 0, "uint8")] * 3, (257, 0, "uint16"), (16, 0, "uint16"), (1 / 255, 0, "float32"),
        (12, 1000, "uint16"), (1 / 900, 0, "float32"),
    )  # fmt: skip
    names = pick(*known_names, ("first", "second", "third"), None)
    says = {"descriptions": [names[band] for band in order]} if names else {}
    if pick(False, True):
        says |= {"scales": [1 / gain] * 3, "offsets": [-offset / gain] * 3}
    values = (pixels * float(gain) + offset).astype(dtype)[list(order)]
    return write(path, values, place=place, says=says)


@given(st.data())
def test_a_doubtful_image_gives_the_clean_map_or_a_stop(run, tmp_path_factory, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    folder, order = tmp_path_factory.mktemp("ways"), data.draw(st.permutations(range(3)))
    image = doubtful_image(pick, order, TOWN, TOWN_NAMES, folder / "image.tif", TOWN_PLACE)
    try:
        labels = read(rsseg_tf.predict(run, image, folder / "maps/map.tif"))
    except rsseg_tf.Stop as stop:
        assert "image.tif" in str(stop) and not (folder / "maps").exists()
    else:
        assert np.mean(labels == rsseg_tf.predict(run, np.moveaxis(TOWN, 0, -1))) > 0.99


def doubtful_label(pick, folder):
    """Return a label whose plain reading may not be the truth."""
    shift = pick(0, 9, -12)
    kind = pick("moved", "flipped", "covered", "line")
    if kind == "moved":
        return write(folder / "label.tif", TRUTH, place=moved(shift)).name
    if kind == "flipped":
        return write(folder / "label.tif", TRUTH[::-1]).name
    shapes, names = [ROOF, POND], ["roof", "pond"]
    if kind == "covered":
        shapes, names = [*shapes, shapely.box(0, 0, 64, pick(16, 64))], [*names, "background"]
    else:
        shapes[1] = shapely.LineString([(36, 46), (56, 46)])
    polygons(folder / "label.gpkg", shapes, names)
    return {"path": "label.gpkg", "field": "kind", "background": "background"}


@settings(max_examples=settings().max_examples // 2)
@given(st.data())
def test_a_doubtful_scene_is_learnt_as_the_clean_one_or_stops_inspect_and_train(
    tmp_path_factory, data
):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    folder, scene = tmp_path_factory.mktemp("ways"), {}
    if pick("image", "label") == "label":
        scene["label"] = doubtful_label(pick, folder)
    else:  # without a model, only their names can tell the order of bands
        scene["image"] = doubtful_image(
            pick, range(3), picture(), NAMES, folder / "i.tif", moved(0)
        ).name
    own = rsseg_tf.load_dataset(dataset(folder, {}, scene))
    with patch("rsseg_tf.drafting.inspect.draw_sheet"):
        stops = {finding.code for finding in rsseg_tf.inspect(own).stops}
    if stops:
        with pytest.raises(rsseg_tf.Stop) as raised:
            rsseg_tf.train(own, "scratch", folder / "run", steps=1)
        assert {finding.code for finding in raised.value.findings} == stops
        assert not (folder / "run").exists()
    else:
        check_dataset(own)
        assert np.array_equal(as_trained(own, "s1")[1], TRUTH)
        values = opened(own.scenes["s1"], dataset_view(own))[0]
        np.testing.assert_allclose(values, picture(), atol=0.01)
