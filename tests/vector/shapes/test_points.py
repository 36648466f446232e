import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.orientation import ExifOrientation
from rsseg_tf.vector.shapes.points import Points

halves = st.integers(0, 15).map(lambda n: n / 2)
marks = st.lists(st.tuples(halves, halves, st.integers(1, 2)), max_size=30)
quick = settings(max_examples=40, derandomize=True, deadline=None)


def points_of(rows):
    array = np.reshape(rows, (-1, 3)).astype(float)
    return Points(array[:, :2], array[:, 2].astype(int))


@quick
@given(marks)
def test_distinct_keeps_the_first_of_each_in_order(rows):
    found = points_of(rows).distinct()
    assert list(zip(*found.xy.T, found.indices, strict=True)) == list(dict.fromkeys(rows))


@quick
@given(marks, st.integers(1, 8))
def test_blocks_share_no_point_and_draw_what_the_whole_does(rows, side):
    points, whole = points_of([(x, y, 1) for x, y, _ in rows]), Box(0, 0, 8, 8)
    blocks, drawn = list(whole.blocks(side, side)), points.discs(whole, 2, 0)
    assert sum(len(points.inside(box).xy) for box in blocks) == len(rows)
    assert all((points.discs(box, 2, 0) == drawn[box.within(whole)]).all() for box in blocks)


@quick
@given(st.integers(2, 8), st.integers(0, 4), st.integers(0, 4))
def test_a_point_turns_with_its_pixel(code, x, y):
    turn = ExifOrientation(code, (5, 7))
    shown = np.zeros(turn.displayed)
    shown[y, x] = 1
    stored = turn.stored_points(np.array([[x + 0.5, y + 0.5]]))
    assert np.array_equal(stored, np.argwhere(turn.undo(shown))[:, ::-1] + 0.5)
