"""Outlines, answers, finished areas and removed classes in the file, without any network."""

import shutil

import numpy as np
import pyogrio
import pytest
import shapely

import rsseg_tf
from tests.app.serving import Server, held
from tests.labelling import GRID, polygons
from tests.teaching.conftest import SPOTS

ROOFS = [shapely.box(x + 11, y + 18, x + 37, y + 45) for y in (0, 60) for x in (0, 100, 200)]


def shape(role, polygon, name="roof"):
    rings = [shapely.get_coordinates(ring).tolist() for ring in shapely.get_rings(polygon)]
    return {"role": role, "rings": rings} | ({"class_id": name} if role != "finished" else {})


def stored(server):
    """Return the classes and areas in each layer that has any, as another program reads them."""
    file, found = shutil.copy(server.out / "samples.gpkg", server.out.parent / "seen.gpkg"), {}
    for layer, geometry in pyogrio.list_layers(file):
        *_, shapes, (names,) = pyogrio.raw.read(file, layer)
        if len(names) and geometry:
            areas = shapely.area(shapely.transform(shapely.from_wkb(shapes), GRID.to_pixels))
            found[layer] = list(zip(names, areas.round().tolist(), strict=True))
        elif len(names):
            found[layer] = list(names)
    return found


def test_a_class_goes_with_its_shapes_and_comes_back_as_it_was(served):
    served.paint_spots()
    served.edit("classes/objects", class_id="roof", objects=True)
    served.edit("classes/recolour", class_id="roof", color="#123456")
    served.edit("shapes", shapes=[shape("rejected", ROOFS[1])])
    before, classes = stored(served), served.until()["classes"]
    with held(served.out / "samples.gpkg"):
        served.refusal("classes/remove", 503, class_id="roof")
    step = served.edit("classes/remove", class_id="roof")
    for _ in range(2):
        assert served.counts() == {"field": 3, "water": 2}
        assert stored(served) == {"strokes": [o for o in before["strokes"] if o[0] != "roof"]}
        step = served.edit("undo", edit=step)
        assert (stored(served), served.until()["classes"]) == (before, classes)
        step = served.edit("undo", edit=step)
    step = served.edit("undo", edit=step)
    served.dab("roof", 224, 90)  # in another tab
    served.edit("undo", edit=step)
    assert served.counts() == {"field": 3, "roof": 1, "water": 2}


def test_removing_a_class_spares_what_a_file_has_of_other_ground(image, tmp_path):
    far = shapely.affinity.translate(ROOFS[0], 5000)
    file = polygons(tmp_path / "mine.gpkg", [ROOFS[0], far], ["roof"] * 2, field="class")
    with Server(image, tmp_path / "run", "--samples", file) as server:
        server.edit("classes/remove", class_id=server.until()["classes"][0]["id"])
        assert server.counts() == {}
    assert pyogrio.read_info(file, "mine")["features"] == 1


def test_a_user_s_own_layer_of_outlines_is_not_replaced(image, tmp_path):
    file = polygons(tmp_path / "s.gpkg", ROOFS[:2], ["roof"] * 2, field="class", layer="outlines")
    with Server(image, tmp_path / "run", "--samples", file) as server:
        server.edit("shapes", shapes=[shape("outline", ROOFS[2]) | {"class_name": "roof"}])
        assert server.until()["classes"][0]["outlines"] == 3


def test_an_object_has_one_outline_and_answers_are_never_cut(served):
    served.edit("classes/objects", class_id="roof", objects=True)
    half, yard = shapely.box(11, 18, 24, 45), shapely.box(18, 24, 28, 34)
    served.edit("shapes", shapes=[shape("rejected", half), shape("rejected", ROOFS[1])])
    served.edit("shapes", shapes=[shape("accepted", ROOFS[0].buffer(-1))])
    served.edit("shapes", shapes=[shape("outline", ROOFS[0] - yard)])
    served.edit("shapes", shapes=[shape("accepted", ROOFS[0])])  # from a tab that is behind
    served.paint("field", shapely.box(100, 0, 124, 60).exterior.coords[:], None)
    assert stored(served) == {
        "strokes": [("field", 1440)],
        "outlines": [("roof", 602)],
        "rejected_objects": [("roof", 351), ("roof", 702)],
        "object_classes": ["roof"],
    }
    served.paint("roof", ROOFS[1].exterior.coords[:], None)
    served.edit("classes/rename", class_id="roof", name="house")
    served.dab(None, 20, 40, 1)
    found = stored(served)
    assert found["outlines"] == [("house", 599), ("house", 702)]
    assert (found["object_classes"], "rejected_objects" in found) == (["house"], False)
    assert "needs one" in served.refusal("shapes", shapes=[shape("outline", half, None)])


def test_a_finished_area_is_one_step_which_the_dataset_follows(served):
    for spot in SPOTS[:2]:
        served.dab("field", *spot)
    served.paint("field", shapely.box(20, 40, 120, 50).exterior.coords[:], None)
    served.edit("classes/objects", class_id="roof", objects=True)
    served.dab("roof", 124, 90)
    before, area = stored(served), shape("finished", shapely.box(0, 0, 150, 120))
    step = served.edit("shapes", shapes=[*(shape("accepted", ROOFS[n]) for n in (0, 1, 3)), area])
    lack = served.until()["dataset"]
    assert "no outline" in lack["problem"] and not (served.out / "dataset.yaml").exists()
    assert np.allclose([lack["place"]["x"], lack["place"]["y"]], (124, 90), atol=2)
    step = served.edit("undo", edit=step)
    assert (stored(served), served.until()["dataset"]) == (before, None)
    served.edit("undo", edit=step)
    served.edit("shapes", shapes=[shape("outline", ROOFS[4])])
    assert served.until()["dataset"]["count"] == 4
    assert rsseg_tf.load_dataset(served.out / "dataset.yaml").table.names == ["background", "roof"]

    (own,) = (
        o for o in served.get("strokes").json()["features"] if not o["properties"]["class_id"]
    )
    served.edit("shapes/remove", key=own["properties"]["key"])
    assert served.stop()[0] == 0
    assert not (served.out / "dataset.yaml").exists()
    assert len(stored(served)["accepted_objects"]) == 3


@pytest.mark.parametrize("gesture", [{}, {"negative": [[5, 5]]}])
def test_an_outline_needs_a_box_or_a_click(gesture, served):
    assert "needs a box" in served.post("outline", **gesture).json()["error"]
