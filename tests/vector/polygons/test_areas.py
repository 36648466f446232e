"""Polygons and pixels have the same area, which is that on the ellipsoid."""

import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.grids.ground_area import GroundArea
from rsseg_tf.vector.lon_lat import as_drawn
from rsseg_tf.vector.polygons.areas import ground_areas, square_metres

EARTH = 510_065_621.724e6  # square metres of WGS 84


def true_area(shape, crs):
    """By PROJ's equal-area projection around the shape."""
    (lon,), (lat,) = warp.transform(crs, "EPSG:4326", *shapely.get_coordinates(shape.centroid).T)
    local = f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84"
    dense = shapely.segmentize(shape, shape.length / 2000)
    return shapely.transform(dense, lambda xy: np.transpose(warp.transform(crs, local, *xy.T))).area


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:3857", Affine(2, 0, 0, 0, -2, 8_399_738)),
        ("EPSG:3857", Affine(2e4, 0, 0, 0, -2e4, 12e6)),
        ("EPSG:3857", Affine(10, 0, 20_037_000, 0, -10, -2e6)),  # across the antimeridian
        ("EPSG:4326", Affine(0.01, 0, 179.5, 0, -0.01, -16)),
        ("EPSG:4326", Affine(0.3, 0.05, 10, 0.05, -0.3, 70)),
        ("EPSG:32633", Affine(10, 0, 1_500_000, 0, -10, 5e6)),  # far beyond its zone
        ("EPSG:3031", Affine(5e3, 0, -4e5, 0, -5e3, 3e5)),  # round the pole
        ("EPSG:3034", Affine(1, 0, 4e6, 0, -1, 2.8e6)),
    ],
)
def test_areas_are_true_where_the_crs_is_not(crs, transform):
    grid = Grid(150, 200, transform, CRS.from_user_input(crs))
    shapes = np.array([shapely.box(0, 0, 200, 150), shapely.box(190, 0, 200, 2)])
    true = [true_area(shapely.transform(own, grid.to_ground), crs) for own in shapes]
    pixels = np.broadcast_to(GroundArea(grid).of(grid.box), grid.box.shape)
    assert ground_areas(shapes, grid) == pytest.approx(true, rel=1e-5)
    assert [pixels.sum(), pixels[:2, 190:].sum()] == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(("code", "metres"), [(32633, 1), (2263, 1200 / 3937)])
def test_a_crs_that_is_true_to_scale_keeps_its_round_areas(code, metres):
    grid = Grid(10, 10, Affine(1, 0, 7e5, 0, -1, 2e5), CRS.from_epsg(code))
    shapes, expected = np.array([shapely.box(0, 0, 10, 10)]), pytest.approx(100 * metres**2, 1e-9)
    assert ground_areas(shapes, grid)[0] == expected
    assert 100 * GroundArea(grid).of(grid.box) == expected
    assert square_metres(shapely.transform(shapes, grid.to_ground), grid.crs)[0] == expected


def test_every_way_to_draw_across_the_antimeridian_and_the_whole_earth():
    crs, box = CRS.from_epsg(4326), shapely.box
    halves = box(179, 0, 180, 1) | box(-180, 0, -179, 1)
    shapes = [box(179, 0, 181, 1), box(179, 0, -179, 1), halves, box(-180, -90, 180, 90)]
    areas = square_metres(as_drawn(np.array(shapes), crs), crs)
    assert areas == pytest.approx([*[true_area(box(0, 0, 2, 1), crs)] * 3, EARTH], rel=1e-7)


def test_a_world_map_whose_corners_are_off_the_earth_has_its_own_areas():
    grid = Grid(90, 180, Affine(2e5, 0, -18e6, 0, -2e5, 9e6), CRS.from_user_input("ESRI:54009"))
    for _ in range(3):  # GDAL raises only at first
        assert ground_areas(np.array([shapely.box(0, 0, 2, 1)]), grid) == [8e10]
