"""One small synthetic scene, written in randomly combined ordinary ways."""

import json

import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.inference.image_input import as_mosaic
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import POND, ROOF, TRUTH, dataset, picture
from tests.audit.test_inferred_nodata import COLLAR, opened
from tests.labelling import as_trained, polygons
from tests.support import moved, write

NAMES = ("rgb", ("Red", "Green", "Blue"), ("B04", "B03", "B02"), ("665 nm", "560 nm", "490 nm"))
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
    assert np.array_equal(as_trained(own, "s1")[1], TRUTH)
    view = dataset_view(own)
    for scene in (own.scenes["s1"], as_mosaic([Scene("", (t,)) for t in tiles], "", view)):
        values, valid, _ = opened(scene, view)
        assert np.array_equal(~valid, gone)
        np.testing.assert_allclose(values[:, valid], picture()[:, valid], atol=1e-3)
