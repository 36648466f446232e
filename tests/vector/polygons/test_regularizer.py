import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio import features
from scipy import ndimage
from shapely import affinity

from rsseg_tf import vectorize
from rsseg_tf.vector.polygons.square_corners import squared
from tests.inference.test_vectorize import blobs, polygons, write_map
from tests.support import PLACE

ELL = shapely.box(-40, -30, 40, 30) - shapely.box(0, 0, 50, 50)
CUT_CORNER = shapely.Polygon([(-45, -30), (45, -30), (45, -10), (-5, 30), (-45, 30)])


def as_a_network_sees(shape, angle):
    """Return a shape turned, and its traced outline with rounded corners."""
    shape = affinity.translate(affinity.rotate(shape, angle, (0, 0)), 80.3, 80.6)
    mask = ndimage.gaussian_filter(features.rasterize([shape], (160, 160)).astype(float), 2) > 0.5
    ((traced, _),) = features.shapes(mask.astype("uint8"), mask)
    return shape, shapely.geometry.shape(traced)


def angles(shape):
    edges = np.diff(shapely.get_coordinates(shape), axis=0) @ (1, 1j)
    return np.sort(np.abs(np.angle(edges / np.roll(edges, 1), deg=True)))


def iou(a, b):
    return (a & b).area / (a | b).area


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(-40, -15, 40, 15),
        ELL,
        CUT_CORNER,
        shapely.Polygon([(-50, -30), (50, -30), (0, 50)]),
    ],
    ids=["rectangle", "L", "cut corner", "triangle"],
)
@given(angle=st.floats(0, 360))
def test_corners_are_found_and_are_right_only_where_they_were(shape, angle):
    true, traced = as_a_network_sees(shape, angle)
    found = squared(traced, 1, 60)
    assert iou(found, true) > 0.95
    np.testing.assert_allclose(angles(found), angles(true), atol=4)
    assert np.isclose(angles(found), 90).sum() >= np.isclose(angles(true), 90).sum()


@given(st.floats(8, 50), st.floats(0.7, 1), st.floats(0, 180))
def test_round_things_stay_round(radius, squash, angle):
    disc = affinity.scale(shapely.Point(0, 0).buffer(radius), 1, squash)
    _, traced = as_a_network_sees(disc, angle)
    assert angles(found := squared(traced, 1, 60)).max() < 30 and iou(found, traced) > 0.88


def test_a_courtyard_stays():
    true, traced = as_a_network_sees(
        shapely.box(-50, -40, 50, 40) - shapely.box(-20, -15, 20, 15), 20
    )
    found = squared(traced, 1, 60)
    assert shapely.get_num_coordinates(found) == 10 and iou(found, true) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_regularized_polygons_do_not_overlap_and_the_rest_fits_around(seed, tmp_path):
    labels = blobs((150, 150), seed, 4, classes=4) % 3
    source = write_map(tmp_path / "map.tif", labels, **PLACE, names="abc")
    _, shapes, names, areas = polygons(vectorize(source, tmp_path / "o.gpkg", regularize=True))
    assert shapely.is_valid(shapes).all() and set(names) == set("abc")
    assert areas.sum() == pytest.approx(shapely.union_all(shapes).area, abs=1e-4)
    assert areas.sum() > 0.99 * labels.size / 4
    _, traced, _, _ = polygons(vectorize(source, tmp_path / "t.gpkg"))
    assert shapely.get_num_coordinates(shapes).sum() < shapely.get_num_coordinates(traced).sum() / 2


def test_right_angles_are_those_on_the_ground(tmp_path):
    house = affinity.rotate(shapely.box(10, -30, 30, -18), 30)
    oblong = Affine(0.1, 0, 0, 0, -0.25, 0)
    labels = features.rasterize([house], (200, 400), transform=oblong).astype("uint8")
    source = write_map(
        tmp_path / "map.tif", labels, "EPSG:32633", Affine.translation(5e5, 0) @ oblong
    )
    _, (found,), _, _ = polygons(
        vectorize(source, tmp_path / "o.gpkg", only="=<池&>", regularize=True)
    )
    np.testing.assert_allclose(angles(found), [90] * 4, atol=0.01)
