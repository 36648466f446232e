"""YOLO and VIA as their tools write them, and the files of tools that are not read."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from tests.audit.plots import COUNTS, TRUTH, counts, picture
from tests.support import write

ROOF_ROW = "0.125 0.125 0.375 0.125 0.375 0.375 0.125 0.375"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsseg_tf.drafting.inspect.draw_sheet", lambda *_: None)


def text(name, content):
    (path := Path(name).absolute()).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def photo(name, seed=0, truth=TRUTH):
    return write(Path(name), picture(seed, truth), place=None, driver="PNG")


def features(path, **options):
    own = read_annotation_file(path)
    return own.features(own.drawings[0], (64, 64), **options)


@pytest.mark.parametrize("labels", ["labels", "images"])
def test_an_empty_or_missing_yolo_file_is_an_image_without_objects(labels):
    for seed, name in enumerate(("full", "empty", "absent")):
        photo(f"set/images/{name}.png", seed, TRUTH * (seed == 0))
    photo("set/unlabelled/other.png", 3)
    text(f"set/{labels}/full.txt", f"0.0 {ROOF_ROW}\n")
    text(f"set/{labels}/empty.txt", "")
    text("set/my roofs.yml", "path: .\nnames:\n  0: roof\n")
    text("set/args.yaml", "epochs: [3")
    file = rsseg_tf.init("set", "set", "draft.yaml")
    file.write_text(file.read_text().split("splits:")[0])
    assert counts(file) == {"background": 3 * 4096 - 256, "roof": 256, "ignored": 0}


def test_a_misnamed_yolo_file_makes_no_image_background():
    photo("images/a.png"), photo("images/b.png", 1)
    text("labels/a.txt", f"0 {ROOF_ROW}"), text("labels/c.txt", f"0 {ROOF_ROW}")
    assert list(rsseg_tf.load_dataset(rsseg_tf.init("images", "labels")).scenes) == ["a"]


def test_yaml_files_that_disagree_are_refused():
    text("one.yaml", "names: [roof]"), text("two.yaml", "names: [pond]")
    with pytest.raises(InputError, match=r"call the right one data\.yaml"):
        features(text("labels/a.txt", f"0 {ROOF_ROW}"))


@pytest.mark.parametrize(
    ("row", "is_box"),
    [
        (f"0.000000000000000000e+00 {ROOF_ROW}", False),
        (f"0 {ROOF_ROW} 0.93", False),
        (f"0 {ROOF_ROW} 0.93 7", False),
        ("0 0.25 0.25 0.25 0.25 0.93", True),
        ("0 0.25 0.25 0.25 0.25 0.2 0.2 2 0.3 0.3 1 0 0 0", True),
        ("0 0.25 0.25 0.25 0.25 0.2 0.2 2", True),
    ],
)
def test_what_follows_a_yolo_shape_is_no_corner(row, is_box):
    found = features(text("labels/a.txt", row))
    assert found.shapes[0].equals(shapely.box(8, 8, 24, 24))
    assert (found.values, bool(found.notes)) == (["class_0"], is_box)


def test_keypoints_without_visibility():
    pose = text("labels/a.txt", "0 0.75 0.75 0.25 0.25 0.7 0.7 0.8 0.7 0.8 0.8")
    assert features(pose).shapes[0].equals(shapely.box(40, 40, 56, 56))
    text("pose.yaml", "kpt_shape: [2, 2]\nnames: [roof]")
    pose = text("labels/a.txt", "0 0.25 0.25 0.25 0.25 0.2 0.2 0.3 0.3")
    assert features(pose).shapes[0].equals(shapely.box(8, 8, 24, 24))


@given(*[st.floats(0.25, 0.75)] * 2, *[st.floats(0.02, 0.17)] * 2, st.floats(0, 6.3))
@example(0.75, 0.25, 0.125, 0.0625, 3.5)
def test_an_oriented_box_is_never_taken_for_a_pose(tmp_path_factory, x, y, a, b, angle):
    box = shapely.affinity.rotate(shapely.box(x - a, y - b, x + a, y + b), angle, use_radians=True)
    row = " ".join(f"{v:.6f}" for v in shapely.get_coordinates(box)[:4].ravel())
    found = features(text(tmp_path_factory.mktemp("obb") / "a.txt", f"0 {row}"))
    assert found.shapes[0].area == pytest.approx(box.area * 64**2, rel=1e-3)


def region(shape, **attributes):
    return {"shape_attributes": shape, "region_attributes": attributes}


RECT = {"name": "rect", "x": 8, "y": 8, "width": 16, "height": 16}
POLYGON = {"name": "polygon", "all_points_x": [36, 56, 56, 36], "all_points_y": [40, 40, 52, 52]}


def via(*regions):
    return {"a.png123": {"filename": "a.png", "size": 123, "regions": list(regions)}}


@pytest.mark.parametrize("kind", ["version 1", "export", "project"])
def test_via(kind):
    content = via(region(RECT, what={"roof": True}, note=""), region(POLYGON, what="pond"))
    if kind == "version 1":
        content["a.png123"]["regions"] = dict(enumerate(content["a.png123"]["regions"]))
    if kind == "project":
        content = {"_via_settings": {}, "_via_img_metadata": content, "_via_attributes": {}}
    photo("set/a.png"), text("set/via_region_data.json", content)
    assert counts(rsseg_tf.init("set", "set")) == COUNTS


def test_vias_other_shapes():
    shapes = [
        {"name": "circle", "cx": 20, "cy": 20, "r": 10},
        {"name": "ellipse", "cx": 0, "cy": 0, "rx": 20, "ry": 5, "theta": math.pi / 4},
        {"name": "polyline", "all_points_x": [0, 3], "all_points_y": [0, 4]},
        {"name": "point", "cx": 1, "cy": 2},
    ]
    found = features(text("via.json", via(*map(region, shapes))))
    circle, ellipse, line, point = found.shapes
    np.testing.assert_allclose([circle.area, ellipse.area], 100 * math.pi, rtol=0.01)
    assert shapely.contains_xy(ellipse, [12, 12], [12, -12]).tolist() == [True, False]
    assert (line.length, point.bounds, found.values) == (5, (1, 2, 1, 2), ["object"] * 4)


def test_via_with_several_attributes_needs_the_field():
    content = via(region(RECT, what="roof", by="x"), region(POLYGON, what="pond", by="x"))
    inputs = photo("a.png"), text("via.json", content)
    with pytest.raises(InputError, match=r"what, by; name .* --field"):
        rsseg_tf.init(*inputs)
    assert counts(rsseg_tf.init(*inputs, field="what")) == COUNTS


@pytest.mark.parametrize(
    ("tool", "name", "content"),
    [
        ("Label Studio", "p.json", [{"annotations": [{"result": [{"from_name": "label"}]}]}]),
        ("Supervisely", "a.png.json", {"objects": [{"classTitle": "roof"}]}),
        ("Labelbox", "export.ndjson", {"data_row": {"id": "x"}}),
        ("V7 Darwin", "a.json", {"annotations": [{"slot_names": ["0"]}]}),
        ("SageMaker", "output.manifest", {"source-ref": "a.png"}),
        ("Create ML", "a.json", [{"annotations": [{"coordinates": {"x": 1, "y": 1}}]}]),
        ("Pascal VOC", "a.xml", "<annotation><object><bndbox/><size></size></object></annotation>"),
        ("DOTA", "a.txt", "gsd:0.1\n1 1 9 1 9 9 1 9 small-vehicle 0\n"),
    ],
)
def test_another_tools_file_is_named_with_a_way_out(tool, name, content):
    photo("set/images/a.png")
    file = text(f"set/labels/{name}", content)
    for inputs in (("set/images", file), ("set/images", "set/labels"), ("set", "set")):
        with pytest.raises(InputError, match=f"{name}: is a {tool}.*COCO"):
            rsseg_tf.init(*inputs)
