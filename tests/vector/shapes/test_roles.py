import numpy as np
import pyogrio
import pytest
import shapely

from rsseg_tf import InputError, init, load_dataset
from rsseg_tf.teaching.learning.samples import samples_of
from rsseg_tf.vector.shapes.annotations import read_annotations
from rsseg_tf.vector.shapes.roles import Role, object_classes, role_of
from rsseg_tf.vector.writing.feature_rows import editing
from rsseg_tf.vector.writing.object_classes import mark_objects
from tests.labelling import GRID, as_trained, polygons
from tests.support import noise, write

DAB, DRAWN, TAKEN = shapely.box(2, 2, 6, 6), shapely.box(10, 2, 20, 12), shapely.box(30, 2, 40, 12)
YARD, WRONG = shapely.box(2, 30, 12, 40), shapely.box(4, 28, 30, 44)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "samples.gpkg"
    for layer, shapes, names in (
        ("strokes", [DAB, YARD], ["roof", "yard"]),
        ("mine", [DRAWN, shapely.Point(50, 20)], ["roof", "roof"]),
        ("accepted_objects", [TAKEN], ["roof"]),
        ("Rejected objects", [WRONG], ["Roof"]),
        ("finished_areas", [shapely.box(0, 0, 45, 46)], ["yard"]),
    ):
        polygons(path, shapes, names, field="class", layer=layer)
    return path


def reviewed(file, **options):
    return read_annotations(file, GRID, "image.tif", with_review=True, **options)


def test_the_layers_say_what_is_a_spot_an_object_a_rejection_and_a_finished_area(file):
    samples = samples_of(reviewed(file), None, objects=["ROOF"])
    assert (samples.objects, samples.notes) == (("roof",), [])
    assert samples.classes.tolist() == [0, 1, 0, 0, 0]
    assert shapely.equals(samples.shapes[samples.outlines], [DRAWN, TAKEN]).all()
    assert samples.accepted.tolist() == [False, False, False, False, True]
    assert (samples.rejected[0].equals(WRONG), samples.rejected_classes.tolist()) == (True, [0])
    assert samples.finished.area == 45 * 46
    assert not samples_of(reviewed(file), None).outlines.any()
    with pytest.raises(InputError, match=r"--objects.*roof"):
        samples_of(reviewed(file), None, objects=["rooof"])


def test_no_other_reader_takes_rejections_and_finished_areas_for_samples(file, tmp_path):
    assert read_annotations(file, GRID, "image.tif").names == ["roof", "yard", *["roof"] * 3]
    with pytest.raises(InputError, match="no samples of a class"):
        read_annotations(file, GRID, "image.tif", layer="finished_areas")
    image, quiet = write(tmp_path / "image.tif", noise(3)), ["partial-labels"]
    for samples in (True, False):
        options = {"samples": samples, "line_width": 0.01, "silence": quiet, "overwrite": True}
        dataset = load_dataset(init(image, file, tmp_path / "dataset.yaml", **options))
        labels = as_trained(dataset, next(iter(dataset.scenes)))[1]
        counts = [(labels == dataset.table.names.index(own)).sum() for own in ("roof", "yard")]
        assert counts == [DAB.area + DRAWN.area + TAKEN.area, YARD.area]


def test_a_class_is_marked_as_objects_in_a_table_that_gdal_reads_and_writes(file):
    before = reviewed(file).digest
    with editing(file) as tables:
        for name, is_marked in (("yard", True), ("roof", True), ("Yard", False), ("car", True)):
            mark_objects(tables, name, is_marked)
    assert object_classes(file) == ("roof", "car")
    assert samples_of(reviewed(file), None).objects == ("roof",)
    assert reviewed(file).digest != before
    pyogrio.raw.write(file, None, [np.array(["yard"], object)], ["Class"], layer="object_classes")
    assert samples_of(reviewed(file), None).objects == ("yard",)


def test_proposals_that_were_copied_with_our_fields_join_layers_that_are_classes(tmp_path):
    file = tmp_path / "samples.gpkg"
    for name, shape in (("roof", DRAWN), ("finished", YARD)):
        polygons(file, [shape], [None], field="remark", layer=name)
    wkb = pyogrio.raw.read(polygons(tmp_path / "found.gpkg", [TAKEN], [""]))[2]
    columns = [np.array(["roof"], object), np.array([1]), np.array([9.0])]
    how = {"layer": "accepted_objects", "crs": "EPSG:32633", "geometry_type": "Polygon"}
    pyogrio.raw.write(file, wkb, columns, ["class", "class_index", "area"], **how)
    found = reviewed(file)
    assert found.names == ["roof", "finished", "roof"]
    assert found.roles == [Role.OUTLINE, Role.OUTLINE, Role.ACCEPTED]


def test_leaving_out_a_class_keeps_the_rejections_of_the_others(file):
    polygons(file, [shapely.box(50, 40, 60, 46)], ["car"], field="class", layer="more")
    samples = samples_of(reviewed(file), None, objects=["roof", "car"]).without(["car"], None)
    assert (samples.objects, samples.rejected_classes.tolist()) == (("roof",), [0])
    assert samples.outlines.tolist() == [False, False, True, False, True]


@pytest.mark.parametrize("name", ["finished_area", "Finished Areas", "finished_areas_2"])
def test_a_layer_s_name_may_be_typed_in_several_ways(name):
    assert role_of(name) is Role.FINISHED
