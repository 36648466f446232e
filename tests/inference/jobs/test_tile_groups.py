"""Objects that images cut into pieces, against the same objects uncut."""

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS

from rsseg_tf.datasets.places import Place
from rsseg_tf.inference.jobs.tile_groups import Piece, tile_groups
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.findings.finding import Stop, keeping_findings

UTM, NEXT_ZONE = CRS.from_epsg(32633), CRS.from_epsg(32632)
GROUND = Grid(100, 100, Affine(0.5, 0, 400_000, 0, -0.5, 5_800_000), UTM)
# A terrace of houses that touch, a long shed, and a yard whose two wings face east.
HOUSES = [shapely.box(left, 31, left + 14, 47) for left in (7, 21, 35, 49)] + [
    shapely.box(5, 5, 95, 13),
    shapely.box(31, 61, 77, 93) - shapely.box(41, 71, 80, 83),
]


def place(name, box, shift=0.0):
    grid = Grid(*box.shape, GROUND.transform_of(box) * Affine.translation(shift, 0), UTM)
    return Place(Scene(name, ()), grid, shapely.box(0, 0, grid.width, grid.height))


def moved(shape, source, target):
    return shapely.transform(
        shape,
        lambda xy: target.to_pixels(reprojected(source.to_ground(xy), source.crs, target.crs)),
    )


def found_in(places, houses=HOUSES):
    """Return the joined objects, with their shapes in the pixels of GROUND."""
    groups, found = tile_groups(places), []
    for own in places:
        name, group = own.scene.id, groups[own.scene.id]
        seen = (moved(house, GROUND, own.grid) & own.outline for house in houses)
        parts = [part for shape in seen for part in shapely.get_parts(shape) if part.area > 1e-3]
        pieces = [Piece(group.on_grid(part, own.grid), 1, 0.9, 0, (name,)) for part in parts]
        whole = group.add(name, pieces) + group.finish(name)
        found += [piece._replace(shape=moved(piece.shape, group.grid, GROUND)) for piece in whole]
    return found


def assert_are_the_houses(found, least=0.999):
    assert len(found) == len(HOUSES) and all(own.shape.is_valid for own in found)
    for house in HOUSES:
        assert max((house & own.shape).area / (house | own.shape).area for own in found) > least


@given(st.integers(10, 35), st.integers(10, 35), st.sampled_from([0, 0, 4]), st.randoms())
def test_tiles_in_any_order_give_the_uncut_objects(rows, columns, overlap, random):
    """Tiles have even sides, as a wall that lies on their border can be seen in neither."""
    whole = Box(0, 0, 140, 140)
    boxes = [
        box.grown(overlap) for box in whole.blocks(2 * rows, 2 * columns) if min(box.shape) > 9
    ]
    random.shuffle(boxes)
    assert_are_the_houses(found_in([place(f"t{n}", box) for n, box in enumerate(boxes)]))


def test_a_gap_of_half_a_pixel_and_another_crs_are_bridged():
    west = place("west", Box(0, 0, 100, 56))
    assert_are_the_houses(found_in([west, place("east", Box(0, 56, 100, 100), 0.5)]))
    ((x, y),) = reprojected(GROUND.to_ground(np.array([(40.0, -20)])), UTM, NEXT_ZONE)
    grid = Grid(200, 200, Affine(0.4, 0, x, 0, -0.4, y), NEXT_ZONE)
    east = Place(Scene("east", ()), grid, shapely.box(0, 0, 200, 200))
    assert_are_the_houses(found := found_in([west, east]))
    assert {own.scenes for own in found} == {("west",), ("east", "west")}


def test_an_object_is_given_up_as_soon_as_its_last_image_is_done():
    places = [place(str(n), Box(0, 20 * n, 20, 20 * n + 20)) for n in range(4)]
    shed = shapely.box(15, 5, 25, 9)
    assert found_in(places, [shed])[0].scenes == ("0", "1")
    group = tile_groups(places)["0"]
    for name, own in zip("01", places, strict=False):
        part = shed & shapely.box(20 * int(name), 0, 20 * int(name) + 20, 20)
        assert group.add(own.scene.id, [Piece(part, 1, 0.6 + 0.2 * int(name), 0, (name,))]) == []
        whole = group.finish(name)
    assert [(own.shape.area, own.confidence) for own in whole] == [(40, pytest.approx(0.7))]


def test_two_dates_keep_their_own_objects_and_their_tiles_are_a_stop():
    dates = [place(name, GROUND.box) for name in ("june", "july")]
    assert len(found_in(dates)) == 2 * len(HOUSES)
    tiles = [*dates, place("east", Box(0, 100, 100, 200))]
    with pytest.raises(Stop, match=r"june, july show the same ground.*\[adjoining-tiles\]"):
        tile_groups(tiles)
    with keeping_findings(["adjoining-tiles"]):
        assert len(found_in(tiles)) == 2 * len(HOUSES)
