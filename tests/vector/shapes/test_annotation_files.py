import base64
import io
import json
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rsseg_tf import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support import limits
from rsseg_tf.vector.shapes.annotation_files import unpack_counts
from tests.labelling import GRID, decode, drafted, shares
from tests.support import noise, write

TABLE = ClassTable.from_names(["ground", "roof"])
SQUARE = [4, 4, 20, 4, 20, 20, 4, 20]


def coco(path, segmentations, shape=(48, 64), names=("a.png",)):
    content = {
        "images": [
            {"id": i, "file_name": n, "height": shape[0], "width": shape[1]}
            for i, n in enumerate(names)
        ],
        "categories": [{"id": 0, "name": "things"}, {"id": 7, "name": "roof"}],
        "annotations": [
            {"image_id": 0, "category_id": 7, "segmentation": s} for s in segmentations
        ],
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
    return VectorLabel(path, background="ground", image="a.png")


def labelme(path, shapes, **more):
    entries = [
        {"label": "roof", "shape_type": kind, "points": points} | own
        for kind, points, own in shapes
    ]
    path.write_text(
        json.dumps(
            {"shapes": entries, "imagePath": "..\\x\\a.png", "imageHeight": 48, "imageWidth": 64}
        )
    )
    return VectorLabel(path, background="ground", **more)


def as_text(runs):
    text = ""
    for index, run in enumerate(runs):
        number, more = run - (runs[index - 2] if index > 2 else 0), True
        while more:
            number, group = divmod(number, 32)
            more = number != (-1 if group >= 16 else 0)
            text += chr(48 + group + 32 * more)
    return text


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 255), st.booleans())
def test_run_lengths_give_their_mask(tmp_path_factory, height, width, level, packed):
    mask = noise(1, (height, width), seed=level)[0] > level
    runs = [0] * int(mask[0, 0]) + [len(list(run)) for _, run in groupby(mask.T.ravel())]
    outline = {"size": [height, width], "counts": as_text(runs) if packed else runs}
    label = coco(tmp_path_factory.mktemp("coco") / "a.json", [outline], (height, width))
    np.testing.assert_array_equal(decode(label, TABLE, Grid(height, width))[0], mask)


def test_run_lengths_as_pycocotools_writes_them():
    assert unpack_counts("f9n5f4\\JV<Q9aH") == [310, 190, 150, 10, 540, 299, 301]


@pytest.mark.parametrize("grid", [GRID, Grid(48, 64)], ids=["placed", "plain"])
def test_coco_polygons_are_in_pixels(grid, tmp_path):
    label = coco(tmp_path / "a.json", [[SQUARE, [30, 30, 40, 30, 40, 34, 30, 34]]])
    labels = decode(label, TABLE, grid)[0]
    assert labels[4:20, 4:20].all() and labels[30:34, 30:40].all() and labels.sum() == 296


def test_every_labelme_shape(tmp_path):
    sink = io.BytesIO()
    Image.fromarray(np.eye(4, dtype=bool)).save(sink, "PNG")
    shapes = [
        ("rectangle", [[20, 20], [4, 4]], {}),
        ("polygon", [[4, 4], [8, 4], [8, 8], [4, 8]], {"label": "__ignore__"}),
        ("circle", [[40, 12], [50, 12]], {}),
        ("linestrip", [[0, 40], [20, 40]], {}),
        ("mask", [[56, 40], [59, 43]], {"mask": base64.b64encode(sink.getvalue()).decode()}),
    ]
    labels = decode(labelme(tmp_path / "a.json", shapes, line_width=2), TABLE, Grid(48, 64))[0]
    assert (labels[4:20, 4:20] == 1).sum() == 240 and (labels == 255).sum() == 16
    assert labels[:24, 28:52].sum() == pytest.approx(np.pi * 100, abs=5)
    assert labels[36:44, :30].sum() == labels[39:41, :20].size
    np.testing.assert_array_equal(labels[40:44, 56:60], np.eye(4))


def test_refusals_name_the_file_and_the_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ANNOTATION_MASK", 10_000)
    vast = {"size": [10**6, 10**6], "counts": [0, 10**12]}
    for number, (outlines, options, message) in enumerate(
        [
            ([[SQUARE]], {"shape": (96, 128)}, "drawn on a picture of 128 x 96"),
            ([[SQUARE]], {"names": ["b.png"]}, "unknown image 'a.png'"),
            ([{"size": [48, 64], "counts": [5, 5]}], {}, "do not add up"),
            ([[[1, 2, 3]]], {}, "not a sound COCO file"),
            ([vast], {}, "beyond the limit"),
        ]
    ):
        with pytest.raises(InputError, match=rf"{number}\.json: .*{message}"):
            decode(coco(tmp_path / f"{number}.json", outlines, **options), TABLE)
    for text, message in (('{"shapes": [', "not valid JSON"), ("[" * 10**5, "nested beyond")):
        (path := tmp_path / f"{len(text)}.json").write_text(text)
        with pytest.raises(InputError, match=message):
            decode(VectorLabel(path), TABLE)


def test_an_export_with_one_coco_file_for_each_split(tmp_path):
    for split, outlines in (
        ("train", [[SQUARE]]),
        ("valid", []),
        ("test", [[SQUARE[:4] + SQUARE[6:]]]),
    ):
        pixels = noise(3, seed=ord(split[1]))
        write(tmp_path / "export" / split / "a.png", pixels, place=None, driver="PNG")
        coco(tmp_path / "export" / split / "_annotations.coco.json", outlines)
    report = drafted(tmp_path / "export", tmp_path / "export", tmp_path)
    roofs = {name: shares(report, ids[0])["roof"] for name, ids in report.dataset.splits.items()}
    assert roofs == {"train": 256, "val": 0, "test": pytest.approx(128, abs=8)}
    assert report.dataset.table.names == ["background", "roof"]


def test_labelme_files_beside_their_images(tmp_path):
    for name in "ab":
        write(tmp_path / f"d/{name}.png", noise(3), place=None, driver="PNG")
        labelme(
            tmp_path / f"d/{name}.json",
            [("rectangle", [[4, 4], [20, 20 if name == "a" else 12]], {})],
        )
    (tmp_path / "d/settings.json").write_text("{}")
    report = drafted(tmp_path / "d", tmp_path / "d", tmp_path)
    assert [shares(report, name)["roof"] for name in "ab"] == [256, 128]
