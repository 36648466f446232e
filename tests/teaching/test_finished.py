import shutil
from contextlib import ExitStack

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.datasets.reader import dataset_view, open_scene
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.teaching.finished import DATASET, update_dataset
from rsseg_tf.teaching.finished_labels import FinishedLabels, divided
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.learning.samples import samples_of
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.shapes.annotations import read_annotations
from rsseg_tf.vector.writing.feature_rows import editing
from rsseg_tf.vector.writing.layer_file import write_layer
from tests.support import moved, write
from tests.teaching.conftest import land, picture

ROOFS = [shapely.box(x, y, x + 26, y + 27) for x in (11, 111, 211) for y in (18, 78)]
AREA = shapely.box(0, 0, 225, 120)  # through the last two roofs


class Work:
    """A run and its samples, without any learning."""

    def __init__(self, stack, image, folder, **options):
        self.few_shot = FewShotSession(stack, image, {"pretrained": None, **options})
        self.file, self.path = folder / "samples.gpkg", folder / "run"
        self.run = TaughtRun(self.path, self.few_shot, [self.file], False)
        stack.enter_context(self.run.held())
        self.draw("strokes", [shapely.Point(70, 30), shapely.Point(150, 5)], ["water", "field"])
        self.draw("outlines", ROOFS[:2])
        self.draw("accepted_objects", ROOFS[2:])
        self.draw("rejected_objects", [shapely.box(56, 76, 84, 104)])
        self.draw("finished_areas", [AREA], [None])

    def draw(self, layer, shapes, names=None):
        columns = {"class": np.array(names or ["roof"] * len(shapes), object)}
        grid = self.few_shot.reader.native
        write_layer(self.file, grid, np.array(shapes, object), columns, "", "Unknown", layer)

    def update(self, objects=("roof",)):
        found = read_annotations(self.file, self.few_shot.reader.native, "", with_review=True)
        return update_dataset(self.run, self.few_shot, samples_of(found, None, objects=objects))


@pytest.fixture
def begin(tmp_path):
    with ExitStack() as stack:
        yield lambda image, **options: Work(stack, image, tmp_path, **options)


@pytest.fixture
def work(begin, image):
    return begin(image)


def learnt(run, split):
    """Return the labels of each scene of a split, ignored outside its ground."""
    dataset, found = rsseg_tf.load_dataset(run / DATASET), []
    check_dataset(dataset)
    for scene in dataset.split(split):
        with open_scene(scene, dataset_view(dataset)) as reader:
            labels = reader.labels(dataset.table).read(reader.grid.box)
            found.append(np.where(reader.has_data(reader.grid.box), labels, IGNORE))
    return found


def assert_complete(train, val):
    assert not ((train != IGNORE) & (val != IGNORE)).any()
    labels = np.minimum(train, val)
    assert (labels[:, 225:] == IGNORE).all()
    known = labels != IGNORE
    assert known[:, :225].mean() > 0.98
    np.testing.assert_array_equal(labels[known], (land() == 1)[known])
    assert (labels == 1).sum() == sum((own & AREA).area for own in ROOFS)
    assert 0 < (val == 1).sum() < (train == 1).sum()


def test_what_is_outlined_in_a_finished_area_becomes_complete_labels_of_a_run_that_may_move(
    work, tmp_path
):
    state = work.update()
    assert (state.is_ready, state.counts, state.problem) == (True, {"roof": 6}, None)
    run = shutil.copytree(work.path, tmp_path / "far" / "away")
    shutil.rmtree(work.path / "dataset")
    work.file.unlink()
    table = rsseg_tf.load_dataset(run / DATASET).table
    assert (table.names, table.object_indices) == (["background", "roof"], [1])
    assert_complete(*learnt(run, "train"), *learnt(run, "val"))


def test_the_dataset_reads_a_plain_picture_with_the_options_of_the_run(begin, tmp_path):
    image = write(tmp_path / "{a} picture.tif", picture(land()), place={})
    height = write(tmp_path / "height.tif", (land() == 1)[None] * np.float32(4), place={})
    work = begin(image, ndsm=height, bands="nir,red,green", pixel_size=0.4, area=(0, 0, 225, 120))
    work.draw("finished_areas", [shapely.box(-9, -9, 400, 400)], [None])
    assert work.update().is_ready
    dataset = rsseg_tf.load_dataset(work.path / DATASET)
    assert dataset.bands == ("nir", "red", "green")
    assert {(own.ndsm, own.pixel_size) for own in dataset.scenes.values()} == {(height, 0.4)}
    assert_complete(*learnt(work.path, "train"), *learnt(work.path, "val"))


def test_the_tiles_of_a_mosaic_that_meet_the_area_become_scenes(begin, tmp_path):
    (tmp_path / "tiles").mkdir()
    for left, right in ((0, 120), (120, 240), (240, 300)):
        write(tmp_path / f"tiles/{left}.tif", picture(land())[..., left:right], place=moved(left))
    work = begin(tmp_path / "tiles")
    assert work.update().is_ready
    scenes = rsseg_tf.load_dataset(work.path / DATASET).scenes.values()
    assert {own.image[0].stem for own in scenes} == {"0", "120"}
    roofs = sum((own == 1).sum() for name in ("train", "val") for own in learnt(work.path, name))
    assert roofs == sum((own & AREA).area for own in ROOFS)


def test_the_dataset_follows_the_samples_and_goes_when_it_cannot(work):
    work.update()
    stamp = (work.path / "dataset/objects.gpkg").stat().st_mtime_ns
    assert work.update().is_ready
    assert (work.path / "dataset/objects.gpkg").stat().st_mtime_ns == stamp
    work.draw("accepted_objects", [ROOFS[0].buffer(-4)])  # a second outline of one roof
    assert work.update().counts == {"roof": 2}
    assert sum((own == 1).sum() for own in learnt(work.path, "all")) == 2 * ROOFS[0].area
    spots = [shapely.Point(70, 30), shapely.Point(20, 30), shapely.Point(120, 30)]
    work.draw("strokes", spots, ["water", "roof", "roof"])
    state = work.update()
    assert "dataset.yaml is removed: 1 spot(s)" in state.summary
    assert shapely.equals_exact(state.unoutlined, spots[2:], 1e-6).tolist() == [True]
    assert {own.name for own in work.path.iterdir()} <= {"run.json", ".lock"}
    work.draw("accepted_objects", ROOFS[2:])
    assert "single objects" in work.update(objects=()).problem
    assert work.update().is_ready
    work.draw("finished_areas", [])
    assert "no area is finished any more" in work.update().summary
    assert (work.update().summary, (work.path / DATASET).exists()) == (None, False)


def test_an_edited_dataset_file_stays_and_gets_new_labels(work):
    work.update()
    (work.path / DATASET).write_text(text := (work.path / DATASET).read_text() + "name: mine\n")
    work.draw("outlines", ROOFS[:1])
    assert work.update().is_ready
    roofs = sum((own == 1).sum() for own in learnt(work.path, "all"))
    assert roofs == sum((own & AREA).area for own in ROOFS) - ROOFS[1].area
    work.draw("outlines", [ROOFS[0], shapely.Point(70, 30).buffer(14)], ["roof", "water"])
    assert "is your own" in work.update(["roof", "water"]).problem
    assert "has no labels" in update_dataset(work.run, work.few_shot, None).problem
    assert (work.path / DATASET).read_text() == text


def test_files_that_the_user_wrote_or_edited_are_never_replaced(work):
    (work.path / DATASET).write_text("mine")
    assert update_dataset(work.run, work.few_shot, None).summary is None
    assert "is your own" in work.update().problem
    assert (work.path / DATASET).read_text() == "mine"
    (work.path / DATASET).unlink()
    assert work.update().is_ready
    with editing(labels := work.path / "dataset/objects.gpkg") as tables:
        tables("objects").replace(tables("objects").row(1), None)
    edited = labels.read_bytes()
    work.draw("outlines", ROOFS[:1])
    assert "your own dataset/objects.gpkg" in work.update().problem
    assert "out of date" in update_dataset(work.run, work.few_shot, None).problem
    assert (labels.read_bytes(), (work.path / DATASET).exists()) == (edited, True)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.dictionaries(st.tuples(*[st.integers(0, 5)] * 2), st.sampled_from("ab"), min_size=1))
def test_no_ground_and_no_object_is_in_both_splits_and_training_has_every_class(houses):
    shapes = np.array(
        [shapely.box(20 * x + y, 20 * y, 20 * x + y + 20, 20 * y + 20) for x, y in houses]
    )
    area, names = shapely.box(5, -20, 150, 110), np.array(list(houses.values()), object)
    splits = divided(FinishedLabels(area, shapes, names, np.empty(0, int)))
    train, val = splits["train"], splits.get("val", shapely.Polygon())
    assert not train.intersects(val)
    assert (train | val).difference(area).area < 1e-6
    assert (train | val).area > 0.95 * area.area
    learnt, held = (shapely.area(shapes & ground) > 1e-6 for ground in (train, val))
    assert (learnt != held).all()
    assert set(names[learnt]) == set(names)
    assert held.any() or len(houses) < 3 or len(set(names)) > 1
