from contextlib import ExitStack

import numpy as np
import pytest
import shapely

from rsseg_tf import InputError, load_dataset
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.imagery import ImageReader
from rsseg_tf.raster.scene import VectorLabel
from tests.labelling import decode, polygons

NAMES = ClassTable.from_names(["ground", "roof", "pond"])


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp"])
@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_polygons_are_reprojected_and_burnt_in(name, crs, tmp_path):
    bow_tie = shapely.Polygon([(40, 10), (60, 30.2), (60, 10), (40, 30.2)])
    shapes = [
        shapely.box(4, 6, 30, 28),
        shapely.box(10, 10, 15, 15),
        bow_tie,
        None,
        shapely.Polygon(),
    ]
    path = polygons(tmp_path / name, shapes, ["roof", "pond", "pond", "roof", "roof"], crs)
    labels, _ = decode(VectorLabel(path, "kind", background="ground"), NAMES)
    expected = np.zeros((48, 35), "uint8")
    expected[6:28, 4:30], expected[10:15, 10:15] = 1, 2
    np.testing.assert_array_equal(labels[:, :35], expected)
    assert labels[20, [42, 57]].tolist() == [2, 2] and labels[12, 50] == 0
    assert decode(VectorLabel(path, "kind"), NAMES)[0][0, 0] == 255


def test_polygon_refusals(tmp_path):
    path = polygons(tmp_path / "a.gpkg", [shapely.box(4, 6, 30, 28)], ["barn"])
    for label, message in [
        (VectorLabel(path, "knd"), "did you mean 'kind'"),
        (VectorLabel(path, "kind"), r"barn \(1 features\)"),
        (VectorLabel(path), "say which class"),
        (
            VectorLabel(
                polygons(tmp_path / "far.gpkg", [shapely.box(900, 0, 910, 9)], ["roof"]), "kind"
            ),
            "overlaps",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            decode(label, NAMES)


def test_spacenet_polygons_give_its_mask(real_data):
    dataset = load_dataset(real_data / "spacenet")
    scene = dataset.scenes["atlanta"]
    with ExitStack() as stack:
        grid = ImageReader(stack, scene.image).grid
    outlines = VectorLabel(real_data / "spacenet/geotiff_labels.geojson", background="background")
    mask = decode(scene.label, dataset.table, grid)[0]
    assert set(np.unique(mask)) == {0, 1}
    np.testing.assert_array_equal(decode(outlines, dataset.table, grid)[0], mask)
