"""Doubtful labels stop `init`, `inspect` and `train` alike, and ordinary ones do not."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import rsseg_tf
from rsseg_tf.audit.checks import audit_scenes, check_dataset
from rsseg_tf.support.findings.finding import Stop
from tests.audit.plots import COUNTS, POND, ROOF, TRUTH, counts, dataset, found, picture
from tests.labelling import polygons
from tests.support import moved, write

GRASS = np.zeros_like(TRUTH)
ROOFS = np.zeros((128, 128), "uint8")
ROOFS[8:24, 8:24] = ROOFS[90:110, 96:116] = 1
LAWN = shapely.box(0, 0, 64, 32)
DRAWN = {"path": "l.gpkg", "field": "kind", "background": "background"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsseg_tf.drafting.inspect.draw_sheet", lambda *_: None)
    write(tmp_path / "image.tif", picture())


def drafted(images, labels, **options):
    return rsseg_tf.init(images, labels, "draft.yaml", overwrite=True, **options)


def stop_of_all(code, images, labels, **options):
    """Return the message of a stop that all commands make, until `init` records it as checked."""
    with pytest.raises(Stop) as stop:
        drafted(images, labels, **options)
    assert [own.code for own in stop.value.findings] == [code]
    assert not Path("draft.yaml").exists()
    file = drafted(images, labels, silence=[code], **options)
    assert rsseg_tf.load_dataset(file).silence == (code,)
    file.write_text(file.read_text().replace(f'silence: ["{code}"]', ""))
    assert rsseg_tf.inspect(file).problems == [str(stop.value.findings[0])]
    with pytest.raises(Stop, match=code):
        check_dataset(rsseg_tf.load_dataset(file))
    return str(stop.value)


def tiles(truths):
    for number, truth in enumerate(truths):
        write(Path(f"tiles/t{number}.tif"), picture(number, truth), place=moved(64 * number))


def test_an_undrawn_roof_asks_for_the_area():
    write(Path("town.tif"), picture(0, ROOFS))
    labels = polygons(Path("l.gpkg"), [ROOF], ["roof"])
    assert "--area" in stop_of_all("partial-labels", "town.tif", labels)
    with pytest.raises(Stop, match="partial-labels"):
        rsseg_tf.train("draft.yaml", "scratch", out="run", steps=1)
    assert not Path("run").exists()
    area = polygons(Path("done.gpkg"), [shapely.box(0, 0, 128, 64)], ["x"])
    assert counts(drafted("town.tif", labels, area=area))["ignored"] == 128 * 64


def test_one_roof_on_a_wide_lawn_is_all_there_is():
    write(Path("farm.tif"), picture(0, np.pad(TRUTH == 1, (0, 64)).astype(int)))
    assert counts(drafted("farm.tif", polygons(Path("l.gpkg"), [ROOF], ["roof"])))["roof"] == 256


def test_a_raster_that_was_labelled_in_part():
    write(Path("town.tif"), picture(0, ROOFS))
    labels = write(Path("l.tif"), ROOFS * (np.arange(128) < 64))
    assert "town.tif" in stop_of_all("partial-labels", "town.tif", labels)


def test_tiles_that_were_never_labelled_stop_and_empty_ones_do_not():
    labels = polygons(Path("l.gpkg"), [ROOF, POND], ["roof", "pond"])
    tiles([TRUTH, TRUTH, GRASS])
    assert "t1.tif" in stop_of_all("partial-labels", "tiles", labels)
    tiles([TRUTH, GRASS, GRASS])
    Path("draft.yaml").write_text(drafted("tiles", labels).read_text().split("splits:")[0])
    assert counts("draft.yaml") == COUNTS | {"background": 3600 + 2 * 4096}


def test_pictures_of_a_coco_file_that_nobody_came_to():
    tiles([TRUTH] * 2)
    rings = [shapely.get_coordinates(own).ravel().tolist() for own in (ROOF, POND)]
    content = {
        "images": [{"id": n, "file_name": f"t{n}.tif"} for n in (0, 1)],
        "categories": [{"id": 0, "name": "roof"}, {"id": 1, "name": "pond"}],
        "annotations": [
            {"image_id": 0, "category_id": n, "segmentation": [rings[n]]} for n in (0, 1)
        ],
    }
    Path("coco.json").write_text(json.dumps(content))
    assert "0% of t1.tif" in stop_of_all("partial-labels", "tiles", "coco.json")


def test_scribbles_in_a_raster():
    marks = np.zeros_like(TRUTH)
    marks[58:62, 2:8], marks[10:14, 10:16], marks[44:48, 40:46] = 1, 2, 3
    assert "--samples" in stop_of_all("partial-labels", "image.tif", write(Path("l.tif"), marks))
    assert list(counts(drafted("image.tif", "l.tif", samples=True)).values()) == [24, 24, 24, 4024]


def test_a_line_needs_a_width():
    road = shapely.LineString([(0, 32), (64, 32)])
    labels = polygons(Path("l.gpkg"), [ROOF, POND, road], ["roof", "pond", "road"])
    assert "--line-width" in stop_of_all("skipped-shapes", "image.tif", labels)
    assert counts(drafted("image.tif", labels, line_width=1))["road"] == 128


def test_a_stray_point_among_many_polygons_is_a_note(tmp_path):
    strips = [shapely.box(8 + n / 4, 8, 8.25 + n / 4, 24) for n in range(64)]
    shapes = [*strips, POND, shapely.Point(3, 3)]
    polygons(Path("l.gpkg"), shapes, ["roof"] * 64 + ["pond", "roof"])
    assert list(found(dataset(tmp_path, {"label": DRAWN}))) == ["label-reading"]


def test_boxes_are_read_with_a_note(tmp_path):
    Path("labels").mkdir()
    Path("labels/image.txt").write_text("0 0.25 0.25 0.25 0.25\n")
    findings = found(rsseg_tf.init("image.tif", "labels", tmp_path / "boxes.yaml"))
    assert findings["box-outline"].level == "note"


def test_a_lawn_that_was_drawn_last_goes_under_the_roof(tmp_path):
    labels = polygons(Path("l.gpkg"), [ROOF, POND, LAWN], ["roof", "pond", "lawn"])
    right = {"background": 1808, "lawn": 1792, "pond": 240, "roof": 256, "ignored": 0}
    assert counts(drafted("image.tif", labels)) == right
    by_hand = dataset(tmp_path, {"label": DRAWN}, classes=list(right)[:4])
    assert "smallest_on_top" in str(found(by_hand)["covered-labels"])


@pytest.mark.parametrize(
    "over", [shapely.box(23, 0, 60, 30), shapely.box(10, 10, 20, 20)], ids=["slight", "small"]
)
def test_ordinary_overlaps_keep_their_order(over):
    labels = polygons(Path("l.gpkg"), [ROOF, POND, over], ["roof", "pond", "other"])
    found = counts(drafted("image.tif", labels))
    assert (found["other"], found["roof"]) == (over.area, (ROOF - over).area)


def test_points_that_lie_close_do_not_hide_each_other():
    labels = polygons(Path("l.gpkg"), shapely.points([(23, 12), (25, 12)]), ["roof", "lawn"])
    assert list(counts(drafted("image.tif", labels, samples=True))) == ["lawn", "roof", "ignored"]


def test_two_surveys_of_one_ground_are_not_joined():
    for layer, kinds in (("y2019", ["roof", "pond"]), ("y2024", ["roof", "roof"])):
        polygons(Path("l.gpkg"), [ROOF, POND], kinds, layer=layer)
    with pytest.raises(Stop, match=r"roof covers 240 px \(100%\) of pond.*covered-labels"):
        drafted("image.tif", "l.gpkg")
    assert counts(drafted("image.tif", "l.gpkg", layer="y2019")) == COUNTS


def test_a_raster_over_another_hides_it(tmp_path):
    write(Path("roofs.tif"), (TRUTH == 1).astype("uint8"))
    file = dataset(tmp_path, {"label": ["truth.tif", "roofs.tif"]})
    assert "background covers 240 px (100%) of pond" in str(found(file)["covered-labels"])


def test_a_shape_without_a_class_in_an_upper_layer_is_ignored(tmp_path):
    polygons(Path("l.gpkg"), [ROOF], ["roof"])
    polygons(Path("more.gpkg"), [POND, shapely.box(0, 60, 4, 64)], ["pond", None])
    file = dataset(tmp_path, {"label": [DRAWN, {"path": "more.gpkg", "field": "kind"}]})
    assert counts(file) == COUNTS | {"background": 3584, "ignored": 16}


@pytest.mark.parametrize(
    ("labels", "how"),
    [
        (np.roll(TRUTH, 7, 1), "moved by -7 columns and +0 rows"),
        (TRUTH[::-1], "upside down"),
        (TRUTH[:, ::-1], "mirrored"),
    ],
)
def test_labels_beside_their_objects(labels, how):
    assert how in stop_of_all("shifted-labels", "image.tif", write(Path("l.tif"), labels))


def test_one_doubtful_scene_among_many_is_a_note_for_every_split(tmp_path):
    write(Path("beside.tif"), np.roll(TRUTH, 7, 1))
    scenes = [{"image": write(Path(f"{n}.tif"), picture(n)).name} for n in range(21)]
    data = rsseg_tf.load_dataset(dataset(tmp_path, {"label": "beside.tif"}, *scenes))
    for looked_at in (list(data.scenes.values()), [data.scenes["s0"]]):
        (finding,) = audit_scenes(data, looked_at)
        assert (finding.level, finding.scenes) == ("note", ("s0",))


def test_a_class_that_only_held_out_scenes_have(capsys):
    for number, split in enumerate(("train", "val")):
        truth = np.where(number + 1 < TRUTH, 0, TRUTH).astype("uint8")
        write(Path(f"set/{split}/images/a.tif"), picture(number, truth), place=moved(99 * number))
        write(Path(f"set/{split}/masks/a.tif"), truth, place=moved(99 * number))
    (problem,) = rsseg_tf.inspect(drafted("set", "set")).problems
    assert "class_2, but it is in val" in problem
    assert f"`train` will stop: {problem}" in capsys.readouterr().err


def test_a_class_that_no_scene_has_is_a_note(tmp_path):
    report = rsseg_tf.inspect(dataset(tmp_path, {}, classes=["a", "b", "c", "clutter"]))
    assert (report.problems, report.notes[0].endswith("clutter")) == ([], True)
