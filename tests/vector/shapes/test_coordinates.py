import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf import evaluate, vectorize
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Area
from rsseg_tf.vector.shapes.coordinates import placed, upright
from rsseg_tf.vector.shapes.regions import Region
from rsseg_tf.vector.writing.layer_file import write_layer
from tests.inference.test_vectorize import polygons, write_on_grid
from tests.support import write

PLAIN = Grid(40, 30)
corners = st.tuples(st.integers(0, 29), st.integers(0, 39) | st.just(0))
points = corners.map(lambda xy: shapely.Point(xy[0] + 0.5, xy[1] + 0.5))
# Squared corners may stick out of the picture a little.
boxes = st.builds(
    lambda xy, out: shapely.box(xy[0], xy[1] - out, xy[0] + 1, xy[1] + 1),
    corners,
    st.floats(0, 0.9),
)


def test_a_picture_without_coordinates_has_its_shapes_below_the_x_axis():
    shapes = placed(shapely.points([(3, 0), (4.5, 7.5)]), PLAIN)
    assert shapely.to_wkt(shapes).tolist() == ["POINT (3 0)", "POINT (4.5 -7.5)"]


@given(st.lists(points | boxes, max_size=5))
def test_layers_on_either_side_of_the_x_axis_are_read_as_the_same_pixels(drawn):
    shapes = np.array(drawn, object)
    assert upright(shapes, PLAIN) is shapes
    assert shapely.equals_exact(upright(placed(shapes, PLAIN), PLAIN), shapes).all()


def test_a_stray_or_missing_shape_does_not_decide_the_side():
    shapes = np.array([shapely.Point(3, 2), shapely.Point(3, -900), None, shapely.Polygon()])
    assert upright(shapes, PLAIN) is shapes
    assert upright(placed(shapes, PLAIN), PLAIN)[0] == shapes[0]


def test_a_box_may_be_given_as_qgis_shows_it():
    for box in ((2, 3, 10, 8), (2, -8, 10, -3)):
        assert Region(PLAIN, [Area(box=box)]).parts == [Box(3, 2, 8, 10)]


@pytest.mark.parametrize(
    ("place", "bounds"), [({}, (0, -4, 5, 0)), ({"transform": Affine.identity()}, (0, 0, 5, 4))]
)
def test_a_file_that_stores_the_identity_lies_above_the_x_axis(tmp_path, place, bounds):
    labels = np.zeros((4, 5), "uint8")
    with rasterio.open(write(tmp_path / "image.tif", labels, place=place)) as image:
        source = write_on_grid(tmp_path / "map.tif", labels, Grid.of(image))
    assert polygons(vectorize(source, tmp_path / "out.gpkg"))[1][0].bounds == bounds


@pytest.mark.parametrize("name", ["points.gpkg", "points.geojson"])
@pytest.mark.parametrize("side", [1, -1])
def test_one_point_in_the_first_row_is_scored_from_either_side(tmp_path, name, side):
    labels = np.zeros(PLAIN.box.shape, "uint8")
    labels[0, 3] = 1
    source = write_on_grid(tmp_path / "map.tif", labels, PLAIN, "ab")
    points, columns = shapely.points([(3.5, side * 0.5)]), {"class": np.array(["b"], object)}
    write_layer(tmp_path / name, PLAIN, points, columns, "")
    assert evaluate(tmp_path / name, source)["full"]["overall_accuracy"] == 1
