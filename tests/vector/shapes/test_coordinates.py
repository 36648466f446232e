import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.shapes.coordinates import placed, upright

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
