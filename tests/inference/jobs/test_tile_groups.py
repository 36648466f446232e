"""Evidence that images cut into tiles, against the same evidence uncut."""

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import features
from rasterio.crs import CRS

from rsseg_tf.datasets.instance_boundaries import boundary_pixels
from rsseg_tf.datasets.places import Place
from rsseg_tf.inference.jobs.tile_groups import drop_edge_boundaries, tile_groups
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, reprojected, times
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.findings.finding import Stop, keeping_findings
from rsseg_tf.vector.polygons.touching_objects import find_objects
from tests.support import read, write

UTM, NEXT_ZONE = CRS.from_epsg(32633), CRS.from_epsg(32632)
GROUND = Grid(100, 100, Affine(0.5, 0, 400_000, 0, -0.5, 5_800_000), UTM)
# A terrace of houses that touch, a long shed, and a yard whose two wings face east.
HOUSES = [shapely.box(left, 31, left + 14, 47) for left in (7, 21, 35, 49)] + [
    shapely.box(5, 5, 95, 13),
    shapely.box(31, 61, 77, 93) - shapely.box(41, 71, 80, 83),
]


def place(name, box, shift=0.0):
    grid = Grid(*box.shape, times(GROUND.transform_of(box), Affine.translation(shift, 0)), UTM)
    return Place(Scene(name, ()), grid, shapely.box(0, 0, grid.width, grid.height))


def moved(shapes, source, target):
    def move(points):
        return target.to_pixels(reprojected(source.to_ground(points), source.crs, target.crs))

    return shapely.transform(shapes, move)


def evidence_on(grid):
    shapes = shapely.transform(moved(HOUSES, GROUND, grid), lambda points: points + 1)
    around = (grid.height + 2, grid.width + 2)
    numbers = features.rasterize(zip(shapes, range(1, 9), strict=False), around).astype(int)
    planes = [numbers > 0, np.full(around, 255), 255 * boundary_pixels(numbers, 1) * (numbers > 0)]
    return np.array(planes, "uint8")[:, 1:-1, 1:-1]


def found_in(places, folder):
    """Return the objects in the pixels of GROUND, and the names of their scenes."""
    groups, shapes, names = tile_groups(places), [], []
    for own in places:
        name, where = own.scene.id, {"transform": own.grid.transform, "crs": own.grid.crs}
        groups[name].files[name] = write(folder / f"{name}.tif", evidence_on(own.grid), place=where)
    for group in dict.fromkeys(groups.values()):
        for batch, *_ in find_objects(group.read, group.grid.box, {1: 100}, side=64):
            shapes += list(moved(batch, group.grid, GROUND))
            names += list(group.scenes_of(batch))
    return shapes, names


def assert_are_the_houses(shapes, least):
    assert len(shapes) == len(HOUSES)
    for house in HOUSES:
        assert max((house & own).area / (house | own).area for own in shapes) > least


@settings(max_examples=6)
@given(st.integers(30, 60), st.integers(30, 60), st.sampled_from([0, 0, 4]), st.randoms())
def test_tiles_in_any_order_give_the_uncut_objects(tmp_path_factory, rows, columns, rim, random):
    boxes = [box.grown(rim) for box in Box(0, 0, 4 * rows, 4 * columns).blocks(rows, columns)]
    random.shuffle(boxes)
    places = [place(f"t{number}", box) for number, box in enumerate(boxes)]
    assert_are_the_houses(found_in(places, tmp_path_factory.mktemp("tiles"))[0], 0.97)


def test_a_rounded_world_file_and_another_crs_are_bridged(tmp_path):
    west, east = place("west", Box(0, 0, 100, 56)), place("east", Box(0, 56, 100, 100), 0.3)
    shapes, names = found_in([west, east], tmp_path)
    assert_are_the_houses(shapes, 0.97)
    assert sorted(names) == ["west"] * 3 + ["west + east"] * 3
    ((x, y),) = reprojected(GROUND.to_ground(np.array([(40.0, -20)])), UTM, NEXT_ZONE)
    grid = Grid(200, 200, Affine(0.4, 0, x, 0, -0.4, y), NEXT_ZONE)
    east = Place(Scene("east", ()), grid, shapely.box(0, 0, 200, 200))
    assert_are_the_houses(found_in([west, east], tmp_path)[0], 0.85)


@pytest.mark.parametrize("turns", range(4))
def test_a_boundary_that_only_the_edge_has_caused_is_dropped(turns, tmp_path):
    evidence = np.zeros((3, 30, 20), "uint8")
    evidence[2, 8:11] = 220  # a wall that runs out of the image
    evidence[2, 18:24, 1:4] = 200  # and one along its edge
    wanted = evidence.copy()
    evidence[2, 12:17, :4] = 145, 116, 60, 25
    file = write(tmp_path / "e.tif", np.rot90(evidence, turns, (1, 2)))
    drop_edge_boundaries(file, 4)
    np.testing.assert_array_equal(read(file), np.rot90(wanted, turns, (1, 2)))


def test_two_dates_keep_their_own_objects_and_their_tiles_are_a_stop(tmp_path):
    dates = [place(name, GROUND.box) for name in ("june", "july")]
    assert found_in(dates, tmp_path)[1] == ["june"] * len(HOUSES) + ["july"] * len(HOUSES)
    tiles = [*dates, place("east", Box(0, 100, 100, 200))]
    with pytest.raises(Stop, match=r"june, july show the same ground.*\[adjoining-tiles\]"):
        tile_groups(tiles)
    with keeping_findings(["adjoining-tiles"]):
        assert len(found_in(tiles, tmp_path)[0]) == 2 * len(HOUSES)
