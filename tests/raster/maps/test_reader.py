from contextlib import ExitStack

import numpy as np

from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.maps.writer import map_writer
from tests.support import ROOT, write


def test_a_map_says_which_of_its_classes_are_points(tmp_path):
    classes = LabelClass(name="background"), LabelClass(name="tree", points=True)
    with ExitStack() as stack:
        file = map_writer(stack, tmp_path / "m.tif", Grid(2, 2), ClassTable(classes=classes), {})
        file.write(Grid(2, 2).box, np.zeros((2, 2)))
        file.publish()
        assert MapReader(stack, tmp_path / "m.tif", None).table.point_indices == [1]
        stored = MapReader(stack, ROOT / "tests/formats/maps/format3.tif", None)
        assert (stored.table.point_indices, stored.table.object_indices) == ([1], [2])
        assert np.array_equal(stored.read(stored.grid.box), 2 * np.eye(4))


def test_what_a_mask_band_hides_is_nodata(tmp_path):
    path = write(
        tmp_path / "m.tif", np.eye(2, dtype="uint8"), mask=np.array([[1, 1], [0, 0]], bool)
    )
    with ExitStack() as stack:
        reader = MapReader(stack, path, ClassTable.from_names(["field", "pond"]))
        assert reader.read(reader.grid.box).tolist() == [[1, 0], [IGNORE, IGNORE]]
