"""Labels as other tools and people make them, each with its right counts."""

import base64
import io
import json

import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.annotations import read_annotations
from tests.audit.plots import COUNTS, HEIGHT, POND, ROOF, TRUTH, counts, picture
from tests.inference.test_vectorize import write_map
from tests.labelling import GRID, as_trained, polygons
from tests.support import PLACE, moved, write

YOLO = "0 0.125 0.125 0.375 0.125 0.375 0.375 0.125 0.375\n1 0.71875 0.71875 0.3125 0.1875\n"
CVAT = """<?xml version="1.0"?><annotations><image id="0" name="a.png" width="64" height="64">
<box label="roof" xtl="8" ytl="8" xbr="24" ybr="24" rotation="90" z_order="1"/><tag label="x"/>
<mask label="pond" rle="22, 20, 1, 20" left="35" top="39" width="21" height="3"/>
<polygon label="pond" points="36,42;56,42;56,52;36,52"/></image></annotations>
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsseg_tf.drafting.inspect.draw_sheet", lambda *_: None)
    write(tmp_path / "one/image.tif", picture())


def png(path, values, **options):
    return write(path, values, place=None, driver="PNG", **options)


def drafted(images, labels, **options):
    return rsseg_tf.init(images, labels, "draft.yaml", overwrite=True, **options)


def test_yolo(tmp_path):
    (tmp_path / "set/labels/train").mkdir(parents=True)
    png(tmp_path / "set/images/train/a.png", picture())
    (tmp_path / "set/labels/train/a.txt").write_text(YOLO)
    (tmp_path / "set/data.yaml").write_text("names: [roof, pond]")
    assert counts(drafted("set", "set")) == COUNTS


def test_an_ascii_grid_is_a_raster_whatever_its_name(tmp_path):
    file = drafted("one", write(tmp_path / "grid.txt", TRUTH.astype("int16"), driver="AAIGrid"))
    assert list(counts(file).values()) == list(COUNTS.values())


def test_cvat(tmp_path):
    (tmp_path / "annotations.xml").write_text(CVAT)
    file = drafted(png(tmp_path / "a.png", picture()), "annotations.xml")
    assert np.array_equal(as_trained(rsseg_tf.load_dataset(file), "a")[1], -TRUTH.astype(int) % 3)


@pytest.mark.parametrize("pattern", ["masks/{image}_{kind}.png", "masks/{kind}/{image}.png"])
def test_a_mask_for_each_class(pattern, tmp_path):
    for image in ("a1", "a2"):
        png(tmp_path / f"images/{image}.png", picture(int(image[1])))
        for index, kind in enumerate(("roof", "pond"), 1):
            png(tmp_path / pattern.format(image=image, kind=kind), np.uint8(255) * (index == TRUTH))
    assert counts(drafted("images", "masks")) == {name: 2 * n for name, n in COUNTS.items()}


def test_masks_that_overlap_say_by_how_much(tmp_path, capsys):
    png(tmp_path / "images/a.png", picture())
    png(tmp_path / "masks/a_pond.png", np.uint8(255) * (TRUTH > 0))
    png(tmp_path / "masks/a_roof.png", np.uint8(255) * (TRUTH == 1))
    assert counts(drafted("images", "masks")) == COUNTS
    assert "roof covers 256 px (52%) of pond" in capsys.readouterr().err


def test_a_number_for_each_object(tmp_path):
    numbers = np.zeros((64, 64), "uint16")
    numbers[:16] = np.arange(64) // 8 + 300
    mask = png(tmp_path / "mask.png", numbers)
    dataset = rsseg_tf.load_dataset(drafted("one", mask, objects=True))
    assert counts(dataset) == {"background": 3072, "object": 1024, "ignored": 0}
    guess = write(tmp_path / "map.tif", (numbers > 0).astype("uint8"))
    assert rsseg_tf.evaluate(dataset, guess, split="all")["objects"]["object"]["true"] == 8
    assert len(counts(drafted("one", mask, instances=False, silence=["shifted-labels"]))) == 10


def test_a_thin_class_is_kept_and_a_blend_is_not(tmp_path):
    colours = np.zeros((3, 200, 200), "uint8")
    colours[0, :50], colours[0, 50], colours[1:, 100, :100] = 255, 0, 255
    colours[0, 50, :100] = 128
    file = drafted(
        png(tmp_path / "i.png", picture(0, colours[0] // 255)), png(tmp_path / "m.png", colours)
    )
    assert counts(file) == {
        "class_000000": 29_800, "class_00FFFF": 100, "class_FF0000": 10_000, "ignored": 100,
    }  # fmt: skip


def test_pascal_voc(tmp_path):
    labels = TRUTH.copy()
    labels[7, 8:24] = 255
    palette = {0: (0, 0, 0), 1: (128, 0, 0), 2: (0, 128, 0), 255: (224, 224, 192)}
    for folder in ("SegmentationClass", "SegmentationObject"):
        png(tmp_path / f"voc/{folder}/a.png", labels, colormap=palette)
    png(tmp_path / "voc/JPEGImages/a.png", picture())
    (tmp_path / "voc/labelmap.txt").write_text(
        "# x:y\nbackground:0,0,0::\nroof:128,0,0::\npond:0,128,0::"
    )
    found = counts(drafted("voc", "voc"))
    assert list(found.items()) == list((COUNTS | {"background": 3584, "ignored": 16}).items())


def test_labelme_rounds_the_corner_of_a_mask(tmp_path):
    Image.new("L", (16, 16), 255).save(mask := io.BytesIO(), "PNG")
    shape = {"label": "roof", "shape_type": "mask", "points": [[8.7, 20.5], [23.7, 35.5]]}
    shape["mask"] = base64.b64encode(mask.getvalue()).decode()
    (file := tmp_path / "a.json").write_text(json.dumps({"shapes": [shape]}))
    own = read_annotation_file(file)
    assert own.features(own.drawings[0]).shapes[0].bounds == (9, 20, 25, 36)


def test_names_as_people_type_them_and_gaps(tmp_path, capsys):
    shapes = [
        shapely.box(8, 8, 16, 24),
        shapely.box(16, 8, 24, 24),
        POND,
        shapely.box(0, 60, 4, 64),
    ]
    file = drafted("one", polygons(tmp_path / "l.geojson", shapes, ["Roof ", "roof", "pond", None]))
    assert counts(file) == COUNTS | {"background": 3584, "ignored": 16}
    errors = capsys.readouterr().err
    assert ("[class-spelling]" in errors, "[empty-class]" in errors) == (True, True)


def test_small_shapes_lie_on_large_ones_and_an_area_is_no_class(tmp_path, capsys):
    for name, shape in (
        ("roof", ROOF),
        ("yard", shapely.box(0, 0, 32, 32)),
        ("aoi", shapely.box(0, 0, 64, 32)),
    ):
        polygons(tmp_path / "project.gpkg", [shape], ["x"], field="note", layer=name)
    found = counts(drafted("one", "project.gpkg"))
    assert found == {"background": 1024, "roof": 256, "yard": 768, "ignored": 2048}
    assert "roof covers 256 px (25%) of yard" in capsys.readouterr().err


def test_a_few_small_shapes_of_several_classes_may_be_samples(tmp_path):
    shapes = [shapely.box(0, 0, 4, 4), shapely.box(60, 0, 64, 4), shapely.box(0, 60, 4, 64)]
    file = polygons(tmp_path / "l.gpkg", shapes, ["a", "b", "c"])
    with pytest.raises(InputError, match=r"--samples.*\[partial-labels\]"):
        drafted("one", file)
    assert list(counts(drafted("one", file, samples=True)).values()) == [16, 16, 16, 4048]


def test_our_maps_and_polygons_read_back_whole(tmp_path):
    labels, names = np.where(np.arange(64) < 60, TRUTH, 255).astype("uint8"), ["z", "=<池&>", "a"]
    source = write_map(tmp_path / "map.tif", labels, names=names, **PLACE)
    with rasterio.open(source) as raster:
        palette = [raster.colormap(1)[index][:3] for index in range(3)]
    for file in (source, rsseg_tf.vectorize(source, tmp_path / "map.gpkg")):
        dataset = rsseg_tf.load_dataset(drafted("one", file))
        assert (dataset.table.names, dataset.table.palette) == (names, palette)
        assert np.array_equal(as_trained(dataset, next(iter(dataset.scenes)))[1], labels)


def test_bands_and_a_height_under_everyday_names(tmp_path):
    planes = {"red": 0, "green": 1, "blue": 2, "infrared": 0}
    for name, index in planes.items():
        write(tmp_path / f"plot/plot_{name}.tif", picture()[index])
    write(tmp_path / "plot/plot_chm.tif", HEIGHT)
    dataset = rsseg_tf.load_dataset(drafted("plot", write(tmp_path / "l.tif", TRUTH)))
    assert dataset.bands == ("red", "green", "blue", "nir")
    assert {scene.ndsm.name for scene in dataset.scenes.values()} == {"plot_chm.tif"}


def test_flairs_folders_and_a_height_in_a_band(tmp_path):
    five = np.concatenate([picture(), picture()[:1], 30 * (TRUTH[None] == 1).astype("uint8")])
    write(tmp_path / "flair/D4/Z1/img/IMG_01.tif", five)
    write(tmp_path / "flair/D4/Z1/msk/MSK_01.tif", TRUTH)
    report = rsseg_tf.inspect(drafted("flair", "flair", bands="red,green,blue,nir,ndsm:0.2"))
    highs = {
        name: max(own.high for own in scenes.values()) for name, scenes in report.bands.items()
    }
    assert (list(highs), highs["ndsm"]) == (["red", "green", "blue", "nir", "ndsm"], 6)


def test_two_dates_become_one_image(tmp_path):
    for seed, date in enumerate("AB"):
        png(tmp_path / f"change/{date}/1.png", picture(seed))
    png(tmp_path / "change/label/1.png", np.uint8(255) * (TRUTH == 1))
    pixels, labels = as_trained(rsseg_tf.load_dataset(drafted("change", "change")), "1")
    assert np.array_equal(pixels, np.concatenate([picture(0), picture(1)]))
    assert labels.sum() == 256


SOUND = {
    "a.txt": YOLO,
    "a.xml": CVAT,
    "a.csv": "Survey\nx;y;class\n500004,5;5799990,5;roof\n500010,5;5799980,5;pond\n",
}


@settings(max_examples=3 * settings().max_examples)
@given(
    st.sampled_from(list(SOUND)),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3)
            | st.sampled_from([b"nan", b"1e999", b"-", b"99999999999", b'"', b"\n"]),
        ),
        max_size=3,
    ),
)
def test_damaged_files_are_read_or_refused_and_never_crash(tmp_path_factory, name, edits):
    content = SOUND[name].encode()
    for place, length, other in edits:
        at = int(place * len(content))
        content = content[:at] + other + content[at + length :]
    (file := tmp_path_factory.mktemp("damaged") / name).write_bytes(content)
    try:
        outcome = len(read_annotations(file, GRID, file.with_name("a.png")).shapes) > 0
    except InputError as error:
        outcome = name in str(error)
    assert outcome


def test_nodata_in_a_map_of_land_cover_is_no_class(tmp_path):
    cover = np.uint8([30, 50, 80])[TRUTH] * (np.arange(64) < 60)
    palette = {0: (0, 0, 0, 0), 30: (255, 255, 76), 50: (250, 0, 0), 80: (0, 100, 200)}
    file = drafted("one", write(tmp_path / "l.tif", cover, nodata=0, colormap=palette))
    assert sorted(counts(file).values()) == [240, 256, 256, 3344]
    assert counts(file)["ignored"] == 256


@pytest.mark.parametrize(("classes", "odd"), [((0, 1, 2), 255), ((0, 255, 0), 128)])
def test_a_void_value_and_a_smoothed_edge_are_no_classes(classes, odd, tmp_path):
    labels = np.uint8(classes)[TRUTH]
    labels[7, 8:24] = odd
    found = counts(drafted("one", png(tmp_path / "l.png", labels)))
    assert (len(found) - 1, found["ignored"]) == (len(set(classes)), 16)


def test_masks_of_1_and_masks_of_255_are_one_class(tmp_path):
    for value in (1, 255):
        png(tmp_path / f"images/{value}.png", picture(value))
        png(tmp_path / f"masks/{value}.png", np.uint8(value) * (TRUTH == 1))
    assert counts(drafted("images", "masks")) == {"background": 7680, "object": 512, "ignored": 0}


def test_a_large_mask_goes_under_a_small_one(tmp_path):
    png(tmp_path / "images/a.png", picture())
    png(tmp_path / "masks/a_yard.png", np.uint8(255) * (TRUTH > 0))
    png(tmp_path / "masks/a_roof.png", np.uint8(255) * (TRUTH == 1))
    assert counts(drafted("images", "masks"))["roof"] == 256


@pytest.mark.parametrize("folder", ["set/output", "set"])
def test_chips_with_their_masks_beside_them_and_the_sheets_that_they_are_from(folder, tmp_path):
    sheets = ["M-33-a-1", "M-33-b-1"]
    for number, sheet in enumerate(sheets):
        png(tmp_path / f"set/images/{sheet}.png", picture(number))
        png(tmp_path / f"set/masks/{sheet}.png", TRUTH)
        for chip in (0, 1):
            png(tmp_path / f"set/output/{sheet}_{chip}.png", picture(2 + 2 * number + chip))
            png(tmp_path / f"set/output/{sheet}_{chip}_m.png", TRUTH)
    scenes = rsseg_tf.load_dataset(drafted(folder, folder)).scenes
    names = [f"{sheet}_{chip}" for sheet in sheets for chip in (0, 1)]
    assert {i: own.label.stem for i, own in scenes.items()} == {i: f"{i}_m" for i in names}


def test_a_field_of_another_name_is_not_passed_over(tmp_path):
    file = polygons(tmp_path / "l.gpkg", [ROOF, POND], ["roof", "pond"], field="nutzung")
    with pytest.raises(InputError, match=r"'nutzung' \(roof, pond\).*--field"):
        drafted("one", file)
    assert counts(drafted("one", file, field="nutzung")) == COUNTS


def test_files_for_each_town_are_no_classes(tmp_path):
    for number, town in enumerate(("bonn", "ulm")):
        write(tmp_path / f"set/{town}_1.tif", picture(number), place=moved(100 * number))
        roof = shapely.affinity.translate(ROOF, 100 * number)
        polygons(tmp_path / f"set/{town}.gpkg", [roof], ["x"], field="note")
    assert counts(drafted("set", "set")) == {"background": 7680, "object": 512, "ignored": 0}
    (tmp_path / "set/ulm.gpkg").rename(tmp_path / "set/south.gpkg")
    with pytest.raises(InputError, match="no image has two of them"):
        drafted("set", "set")
