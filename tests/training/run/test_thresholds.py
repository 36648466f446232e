import numpy as np
import pytest
import shapely

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.training.run.peak_search import PeakSearch
from rsseg_tf.training.run.thresholds import PolygonSearch
from rsseg_tf.vector.points.heat_maps import heat_map

WHOLE = Box(0, 0, 60, 400)


def row(count, y):
    return np.column_stack([20.5 + 30 * np.arange(count), np.full(count, y + 0.5)])


def test_the_threshold_of_peaks_gives_the_true_count():
    true, heights = row(10, 15), np.linspace(0.9, 0.45, 10)
    places = np.concatenate([true[:8], row(4, 45)])  # two are missed, and four are false
    pairs = zip(places, [*heights[:8], 0.7, 0.5, 0.3, 0.2], strict=True)
    heat = np.max([height * heat_map(xy[None], WHOLE, 3) for xy, height in pairs], 0)
    search = PeakSearch(3, [0])
    search.add(heat, heat_map(true, WHOLE, 3), np.ones(WHOLE.shape, bool))
    assert search.at_break_even(0, 4) == pytest.approx((0.8, 0.4), abs=0.001)


@pytest.mark.parametrize(("false", "right"), [(0.5, 0.65), (0.8, 0.97)])
def test_the_threshold_of_polygons_parts_the_false_from_the_right(false, right):
    boxes = shapely.buffer(shapely.points(row(40, 0)), 5)
    search = PolygonSearch()
    search.add(boxes[:25], boxes, np.repeat([right, false], [25, 15]))
    assert false < search.best() < right
