import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.datasets.instance_boundaries import boundary_pixels
from rsseg_tf.raster.classes import NUMBER
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.vector.polygons.touching_objects import find_objects


def objects_of(numbered, side, smallest=0):
    """Return the objects that perfect rims give, with a confidence that is the column."""
    rims = boundary_pixels(numbered, 2) * 255
    evidence = np.stack([numbered % NUMBER, np.indices(rims.shape)[1], rims]).astype("uint8")
    least = {1: smallest, 2: smallest}
    batches = list(
        find_objects(lambda box: evidence[:, *box.slices], Box(0, 0, *rims.shape), least, side=side)
    )
    return [np.concatenate(part) for part in zip(*batches, strict=True)]


@given(st.integers(0, 999), st.integers(7, 100))
def test_touching_objects_come_apart_whatever_the_blocks(seed, side):
    classes = np.random.default_rng(seed).choice(3, (6, 8), p=[0.2, 0.6, 0.2])
    cells = np.where(classes, classes + NUMBER * np.arange(48).reshape(6, 8), 0)
    shapes, indices, means = objects_of(np.kron(cells, np.ones((12, 12), int)), side)
    assert np.bincount(indices, minlength=3)[1:].tolist() == [(classes == c).sum() for c in (1, 2)]
    assert (
        shapely.is_valid(shapes).all() and shapely.area(shapes).sum() == 144 * (classes > 0).sum()
    )
    assert (np.abs(shapely.area(shapes) - 144) < 20).all()
    np.testing.assert_allclose(means + 0.5, shapely.get_x(shapely.centroid(shapes)))


@pytest.mark.parametrize("side", [16, 50, 300])
def test_a_long_horseshoe_is_one_object_around_another_and_a_speck_is_none(side):
    numbered = np.zeros((240, 60), int)
    numbered[5:235, 5:55], numbered[5:220, 20:40], numbered[1:3, 1:3] = 1, 1 + NUMBER, 1
    shapes, _, _ = objects_of(numbered, side, smallest=20)
    assert sorted(shapely.area(shapes)) == pytest.approx([215 * 20, 230 * 50 - 215 * 20], abs=10)
