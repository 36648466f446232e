from contextlib import ExitStack

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS
from rasterio.warp import transform

from rsseg_tf import InputError, vectorize
from rsseg_tf.raster.classes import ClassTable, LabelClass
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import map_writer, probabilities_writer
from rsseg_tf.vector.polygons.outlines import polygonize
from tests.inference.test_vectorize import TOWN, areas_of, blobs, polygons, write_map
from tests.support import PLACE, moved, write


def as_drawn(path):
    _, shapes, names, _ = polygons(path)
    return sorted(zip(names, shapely.to_wkt(shapely.normalize(shapes)), strict=True))


@pytest.mark.parametrize("options", [{}, {"simplify": 1, "merge_below": 3}])
@pytest.mark.parametrize("overlap", [0, 7])
def test_tiles_give_the_polygons_of_the_whole_map(overlap, options, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.inference.map_set.MOST_OPEN", 2)
    labels = blobs((50, 70), 0, 3)
    labels[20:40, 25:50] = 255
    for box in Box(0, 0, 50, 70).blocks(20, 25):
        if (labels[box.slices] != 255).any():
            box = box.grown(overlap).clipped(Box(0, 0, 50, 70))
            tile = tmp_path / f"maps/{-box.top}_{box.left}.tif"
            write_map(tile, labels[box.slices], **moved(box.left, box.top), names="abc")
    whole = write_map(tmp_path / "whole.tif", labels, **PLACE, names="abc")
    found = as_drawn(vectorize(tmp_path / "maps", tmp_path / "tiles.gpkg", **options))
    assert found == as_drawn(vectorize(whole, tmp_path / "whole.gpkg", **options))


def flat(path, names, columns=0, index=0, **place):
    return write_map(path, np.full((10, 10), index, "uint8"), **moved(columns) | place, names=names)


def test_the_first_map_with_a_class_counts_and_classes_go_by_name(tmp_path, cli):
    holed = np.zeros((10, 10), "uint8")
    holed[:, 8:] = 255
    write_map(tmp_path / "2.tif", holed, **PLACE, names=["grass", "roof"])
    flat(tmp_path / "10.tif", ["water", "grass"], 5)
    flat(tmp_path / "11.tif", ["roof", "water"], 15, 1)
    flat(tmp_path / "12.tif", ["water", "grass"], 500, 1)
    with ExitStack() as stack:
        table = ClassTable.from_names(["a", "b"])
        probabilities_writer(stack, tmp_path / "p.tif", Grid(4, 4), table, {}).publish()
    status, out, err = cli("vectorize", tmp_path / "*.tif", "--out", file := tmp_path / "o.gpkg")
    assert (status, out) == (0, f"{file}\n") and "share ground" in err
    assert areas_of(file) == [("grass", 20), ("grass", 25), ("water", 42.5)]
    rows = [line.replace("|", " ").split() for line in err.splitlines() if "|" in line]
    assert rows[2:] == [["grass", "2", "45"], ["roof", "0", "0"], ["water", "1", "42.5"]]


def test_maps_in_two_zones_are_joined_and_their_shared_ground_counts_once(tmp_path):
    def corner(crs):
        (x,), (y,) = transform("EPSG:4326", crs, [12], [52])
        return Affine(1, 0, x, 0, -1, y)

    places = {crs: corner(crs) for crs in ("EPSG:32632", "EPSG:32633")}
    maps = [
        write_map(tmp_path / f"{crs[-2:]}.tif", np.zeros((200, 200), "uint8"), crs, place)
        for crs, place in places.items()
    ]
    crs, (shape,), _, _ = polygons(vectorize(maps, tmp_path / "o.gpkg"))
    squares = []
    for own, place in places.items():
        x, y = place.c + np.array([0, 200, 200, 0]), place.f - np.array([0, 0, 200, 200])
        squares.append(shapely.Polygon(np.column_stack(transform(own, crs, x, y))))
    expected = shapely.union_all(squares)
    assert crs == "EPSG:32632" and expected.area > 42_000
    assert shape.area == pytest.approx(expected.area, rel=1e-3)
    assert shape.hausdorff_distance(expected) < 1.5


def test_masks_of_another_program_are_joined_too(tmp_path):
    mask = (TOWN == 2) * np.uint8(255)
    for left in (0, 16):
        write(tmp_path / f"m/{left}.tif", mask[:, left : left + 16], place=moved(left))
    write(tmp_path / "m/empty.tif", mask * 0, place=moved(32))
    assert areas_of(vectorize(tmp_path / "m", tmp_path / "o.gpkg")) == [("255", 8), ("255", 8)]


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ({"crs": None}, r"b\.tif: has no CRS"),
        ({"crs": None, "transform": Affine.identity()}, r"b\.tif: has no georeferencing"),
        (moved(0, zoom=5000), r"b\.tif: far coarser than .*a\.tif"),
    ],
)
def test_maps_that_cannot_share_a_layer_are_refused(place, message, tmp_path):
    maps = [flat(tmp_path / "a.tif", "xy"), flat(tmp_path / "b.tif", "xy", **place)]
    with pytest.raises(InputError, match=message):
        vectorize(maps, tmp_path / "o.gpkg")


def test_a_class_of_points_has_no_polygons(tmp_path, capsys):
    def with_points(*names):
        table = ClassTable(classes=[LabelClass(name=n, points=n == "tree") for n in names])
        with ExitStack() as stack:
            writer = map_writer(stack, tmp_path / "m.tif", Grid(4, 4), table, {})
            writer.write(Box(0, 0, 4, 4), np.zeros((4, 4), "uint8"))
            writer.publish()
        return tmp_path / "m.tif"

    with pytest.raises(InputError, match=r"\(tree\); `predict --objects FILE`"):
        vectorize(with_points("background", "tree"), tmp_path / "o.gpkg")
    out = vectorize(with_points("grass", "tree", "roof"), tmp_path / "o.gpkg")
    assert areas_of(out) == [("grass", 16)] and "predict --objects" in capsys.readouterr().err


@given(st.integers(0, 9999), st.integers(3, 14), st.sampled_from([0, 1.5]), st.integers(0, 1))
def test_noded_neighbours_have_the_same_vertices(seed, side, tolerance, smooth):
    labels = np.uint8([0, 1, 2, 255])[blobs((9, 13), seed, smooth, 4)]
    plain, noded = (
        np.array([shape for own in found for shape in own.shapes])
        for found in (
            polygonize(lambda box: labels[box.slices], Box(0, 0, 9, 13), side, tolerance, flag)
            for flag in (False, True)
        )
    )
    assert shapely.coverage_is_valid(noded) and shapely.equals(plain, noded).all()


@pytest.mark.parametrize(
    ("name", "crs", "metres"), [("o.geojson", None, 0.01), ("o.gpkg", 3035, 300)]
)
def test_reprojected_polygons_are_valid_and_leave_no_gap(name, crs, metres, tmp_path):
    labels = np.zeros((40, 1100), "uint8")
    labels[20:], labels[1, 1:-1:50], labels[5:35, 1024:1060] = 1, 2, blobs((30, 36), 0, 1)
    labels[20:24, 300:310] = 2
    grid = (CRS.from_epsg(32633), Affine(metres, 0, 400_000, 0, -metres, 7_800_000))
    source = write_map(tmp_path / "m.tif", labels, *grid, names="abc")
    _, shapes, _, areas = polygons(vectorize(source, tmp_path / name, crs=crs))
    assert shapely.is_valid(shapes).all() and shapely.coverage_is_valid(shapes)
    assert not shapely.union_all(shapes).interiors
    assert sorted(areas) == pytest.approx(
        sorted(polygons(vectorize(source, tmp_path / "n.gpkg"))[3])
    )


def test_a_folder_of_maps_on_a_web_server(server, tmp_path):
    server.lists = True
    for columns in (0, 10):
        flat(server.folder / f"maps/{columns}.tif", "xy", columns)
    assert areas_of(vectorize(f"{server.root}/maps/", tmp_path / "o.gpkg")) == [("x", 50)]
