import json
import subprocess
import sys

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.warp import transform_geom
from shapely import affinity

import rsseg_tf
from rsseg_tf.errors import InputError
from rsseg_tf.outlining.network import MissingWeights, Sam
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.raster.grids.grid import times
from tests.shapes_scene import ell, iou, picture
from tests.support import PLACE, write

HOUSE, POND = ell(60, 60, 100), shapely.Point(290, 280).buffer(45)
PIXELS = picture([HOUSE, POND])


def on_ground(shape):
    return shapely.transform(shape, lambda xy: xy * (0.5, -0.5) + (500_000, 5_800_000))


def geojson(path, *features):
    """Write shapes that are in pixels in longitude and latitude."""
    rows = [
        {
            "type": "Feature",
            "properties": values,
            "geometry": shape and transform_geom(PLACE["crs"], "EPSG:4326", on_ground(shape)),
        }
        for shape, values in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": rows}), encoding="utf-8")
    return path


def read(path):
    found, _, shapes, columns = pyogrio.raw.read(path)
    return shapely.from_wkb(shapes), dict(zip(found["fields"], map(list, columns), strict=True))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return write(tmp_path_factory.mktemp("outline") / "a.tif", PIXELS)


@pytest.fixture
def box(tmp_path):
    return geojson(tmp_path / "box.geojson", (HOUSE.envelope, {}))


def test_each_prompt_gets_a_polygon_with_its_own_fields(image, tmp_path, cli):
    prompts = geojson(
        tmp_path / "p.geojson",
        (POND.centroid, {"name": "étang 'A'", "floors": 0, "Score": 0.5, "tags": ["a", "b"]}),
        (shapely.Point(9000, 50), {"name": "far", "floors": 1}),
        (None, {"name": "none", "floors": 1}),
        (HOUSE.envelope, {"name": None, "floors": 2, "Score": 0.25}),
        (shapely.LineString([(80, 70), (80, 150)]), {"name": "line", "floors": 3}),
    )
    status, printed, said = cli("outline", image, prompts, "--out", out := tmp_path / "o.gpkg")
    assert (status, printed.strip()) == (0, str(out))
    assert "2 shape(s) are empty or not on the image" in said
    shapes, fields = read(out)
    truths = on_ground([POND, HOUSE, HOUSE])
    assert min(map(iou, shapes, truths)) > 0.93 and min(fields["score"]) > 0.8
    assert fields["area"] == pytest.approx(shapely.area(shapes), rel=0.003)
    assert fields["name"] == ["étang 'A'", None, "line"] and fields["prompt_Score"][:2] == [
        0.5,
        0.25,
    ]
    assert fields["floors"] == [0, 2, 3] and isinstance(fields["floors"][0], np.integer)
    assert json.loads(fields["tags"][0]) == ["a", "b"]


def test_regularize_squares_corners_and_keeps_an_object_that_was_given_twice(image, tmp_path):
    prompts = geojson(tmp_path / "p.geojson", *[(HOUSE.envelope, {})] * 2)
    shapes, _ = read(rsseg_tf.outline(image, prompts, tmp_path / "o.shp", regularize=True))
    assert list(shapely.get_num_coordinates(shapes)) == [7, 7]
    assert min(iou(shape, on_ground(HOUSE)) for shape in shapes) > 0.95


@pytest.mark.parametrize("sign", [1, -1])
def test_a_table_on_a_plain_picture_gets_polygons_on_its_side_of_the_axis(tmp_path, sign):
    photo = write(tmp_path / "a.png", PIXELS, place=None, driver="PNG")
    (table := tmp_path / "p.csv").write_text(f"id,x,y,height,n\n007,290,{280 * sign},2.50,10\n")
    (shape,), fields = read(rsseg_tf.outline(photo, table, tmp_path / "o.gpkg"))
    assert iou(shapely.transform(shape, lambda xy: xy * (1, sign)), POND) > 0.93
    assert [fields[name] for name in ("id", "height", "n")] == [["007"], [2.5], [10]]


def test_the_boxes_of_a_labelling_tool_keep_their_class(image, tmp_path):
    coco = {
        "images": [{"id": 1, "file_name": "a.tif", "width": 400, "height": 400}],
        "categories": [{"id": 4, "name": "house"}],
        "annotations": [{"id": 1, "image_id": 1, "category_id": 4, "bbox": [60, 60, 100, 100]}],
    }
    (prompts := tmp_path / "coco.json").write_text(json.dumps(coco))
    (shape,), fields = read(rsseg_tf.outline(image, prompts, tmp_path / "o.gpkg"))
    assert iou(shape, on_ground(HOUSE)) > 0.93 and fields["class"] == ["house"]


def test_a_box_on_the_map_fits_an_image_that_is_turned(tmp_path):
    turned = times(PLACE["transform"], Affine.rotation(30))
    image = write(tmp_path / "a.tif", PIXELS, place=PLACE | {"transform": turned})
    truths = [affinity.affine_transform(own, turned.to_shapely()) for own in (HOUSE, POND)]
    (table := tmp_path / "p.csv").write_text(
        "wkt\n" + "".join(f'"{own.envelope}"\n' for own in truths)
    )
    shapes, _ = read(rsseg_tf.outline(image, table, tmp_path / "o.gpkg"))
    assert len(shapes) == 2 and min(map(iou, shapes, truths)) > 0.93


def test_16_bit_grey_is_outlined_up_to_its_nodata_and_the_area(tmp_path, capsys):
    grey = PIXELS[:1].astype(np.uint16) * 3 + 9000
    grey[:, 140:200] = 0
    prompts = geojson(
        tmp_path / "p.geojson",
        *(
            (shape, {})
            for shape in (
                HOUSE.envelope,
                shapely.Point(30, 170),
                POND.envelope,
                shapely.Point(350, 50),
            )
        ),
    )
    area = on_ground(kept := shapely.box(0, 0, 300, 400)).bounds
    image = write(tmp_path / "a.tif", grey, nodata=0)
    shapes, _ = read(rsseg_tf.outline(image, prompts, tmp_path / "o.gpkg", area=area))
    seen = on_ground(kept - shapely.box(0, 140, 400, 200))
    assert len(shapes) == 2 and shapely.covers(seen, shapes).all()
    assert min(map(iou, shapes, on_ground([HOUSE, POND]) & seen)) > 0.9
    assert "2 shape(s) lie on nodata or outside the area" in capsys.readouterr().err


def test_tiles_are_one_image_and_named_bands_find_their_colours(image, box, tmp_path):
    bands = np.concatenate([PIXELS[:1] * 0 + 9, PIXELS[::-1]])
    for left in (0, 100):
        place = PLACE | {"transform": Affine(0.5, 0, 500_000 + left / 2, 0, -0.5, 5_800_000)}
        write(
            tmp_path / f"tiles/{left}.tif",
            bands[..., left : 400 if left else 100],
            place=place,
            photometric="minisblack",
        )
    joined = rsseg_tf.outline(
        tmp_path / "tiles", box, tmp_path / "a.gpkg", bands="nir,blue,green,red"
    )
    assert read(joined)[0] == read(rsseg_tf.outline(image, box, tmp_path / "b.gpkg"))[0]


def test_bad_input_is_refused_before_anything_is_written(image, box, tmp_path, cli):
    far = geojson(tmp_path / "far.geojson", (shapely.Point(9000, 50), {}))
    out = tmp_path / "o.gpkg"
    for arguments, cause in [
        ((far, "--out", out), "none of its 1 shape(s) (in EPSG:4326) lies on"),
        ((tmp_path / "no.gpkg", "--out", out), "no such file"),
        ((box, "--out", box, "--overwrite"), "is an input"),
        ((box, "--out", out.with_suffix(".tif")), "must end in"),
        ((box, "--out", out, "--size", 0), "--size must be more than 0"),
        ((box, "--out", out, "--pretrained", tmp_path), "holds no .safetensors"),
        ((box, "--out", out, "--area", "500150,5799800,500200,5799850"), "outside the area"),
    ]:
        status, _, said = cli("outline", image, *arguments)
        assert status == 2 and cause in said and not out.exists(), said


def test_without_the_weights_it_says_how_to_get_them(image, box, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise Unavailable("no network")

    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("rsseg_tf.published.files.hub_file", offline)
    with pytest.raises(MissingWeights, match="rsseg-tf weights sam2_tiny --out FOLDER"):
        rsseg_tf.outline(image, box, tmp_path / "o.gpkg")


def test_a_folder_of_weights_serves_and_another_network_is_refused(tmp_path, lite_weights):
    (tmp_path / "sam2_tiny").symlink_to(rsseg_tf.weights(["sam2_tiny"])[0].path.parent)
    assert Sam(tmp_path)._file.path.parent == tmp_path / "sam2_tiny"
    assert Sam(tmp_path).digest == Sam().digest == Sam(lite_weights).digest
    with pytest.raises(InputError, match="not weights of sam2_tiny"):
        Sam(lite_weights, strict=True).load()


def test_once_converted_it_needs_neither_tensorflow_nor_the_hub(image, box, tmp_path):
    rsseg_tf.outline(image, box, tmp_path / "first.gpkg")
    script = (
        "import sys, rsseg_tf; rsseg_tf.outline(*sys.argv[1:]);"
        "assert not {'tensorflow', 'keras', 'torch', 'huggingface_hub'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, image, box, tmp_path / "o.gpkg"], check=True)
    assert read(tmp_path / "o.gpkg") == read(tmp_path / "first.gpkg")
