"""The geometry of a search, which needs no network."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.outlining.overlaps import Found, suppressed, with_mergers_demoted
from rsseg_tf.outlining.search import Cell, ids_of, middles, sweep
from rsseg_tf.outlining.windows import Window
from rsseg_tf.raster.grids.boxes import Box


def found_of(shapes, confidence):
    shapes, count = np.array(shapes, object), len(shapes)
    kinds, own = np.zeros(count, int), np.zeros(count, bool)
    return Found(ids_of(shapes), shapes, kinds, np.array(confidence, float), own)


def test_parts_and_mergers_give_way_and_a_neighbour_is_trimmed():
    house, part, merger = (
        shapely.box(0, 0, 10, 10),
        shapely.box(0, 0, 5, 10),
        shapely.box(0, 0, 90, 10),
    )
    neighbour, beside_drawn = shapely.box(9, 0, 19, 10), shapely.box(0, 19, 10, 29)
    found = found_of([part, merger, house, neighbour, beside_drawn], [0.8, 0.7, 0.9, 0.6, 0.5])
    kept = suppressed(found, np.array([shapely.box(0, 27, 10, 37)]))
    assert kept.ids.tolist() == found.ids[2:].tolist()
    expected = [house, shapely.box(10, 0, 19, 10), shapely.box(0, 19, 10, 27)]
    assert shapely.equals(kept.shapes, expected).all()


@pytest.mark.parametrize(("score", "expected"), [(0.7, [1, 2]), (0.96, [0])])
def test_two_neighbours_beat_their_union_only_if_sam_is_surer_of_them(score, expected):
    shapes = [shapely.box(0, 0, 20, 10), shapely.box(0, 0, 10, 10), shapely.box(10, 0, 20, 10)]
    found = found_of(shapes, [0.99, 0.95, 0.9])
    kept = suppressed(with_mergers_demoted(found, np.array([score, 0.98, 0.98]), 0.35))
    assert kept.ids.tolist() == found.ids[expected].tolist()


@given(st.integers(0, 2**32 - 1))
def test_a_sweep_yields_no_overlap_and_every_object_that_has_no_rival(seed):
    rng = np.random.default_rng(seed)
    centres, radii = rng.uniform(0, (768, 2304), (40, 2)), rng.uniform(10, 250, 40) * rng.random(40)
    found = found_of(
        shapely.buffer(shapely.points(centres), radii + 1, quad_segs=2), rng.random(40)
    )
    cores = [(b.left, b.top, b.right, b.bottom) for b in Box(0, 0, 2304, 768).blocks(384)]
    cells = [Cell(0, Window(0, Box(0, 0, 1, 1), (1, 1), core, ())) for core in cores[::-1]]

    def objects_of(cell):
        at, core = middles(found.shapes), cell.window.core
        return found.only(((core[:2] <= at) & (at < core[2:])).all(1))

    batches = list(sweep(cells, objects_of))
    kept = Found.joined(batches)
    assert shapely.union_all(kept.shapes).area == pytest.approx(shapely.area(kept.shapes).sum())
    is_alone = shapely.intersects(found.shapes[:, None], found.shapes).sum(1) == 1
    assert {*found.ids[is_alone], found.ids[found.confidence.argmax()]} <= set(kept.ids)
    assert len(set(kept.ids)) == len(kept.ids)
    assert (shapely.bounds(batches[-1].shapes)[:, 3] >= 1920 - 512).all()  # the rest was let go
