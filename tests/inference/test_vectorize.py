import json
from contextlib import ExitStack
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import features
from rasterio.warp import transform_bounds
from scipy import ndimage

from rsseg_tf import InputError, vectorize
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import map_writer
from rsseg_tf.vector.polygons.outlines import polygonize
from tests.support import PLACE, write


@settings(max_examples=100)
@given(
    st.integers(1, 30),
    st.integers(1, 30),
    st.integers(1, 12),
    st.integers(0, 9999),
    st.floats(0.3, 0.9),
)
def test_blocks_give_each_region_whole_and_valid(height, width, side, seed, share):
    odds = [share, (1 - share) * 0.8, (1 - share) * 0.2]
    labels = np.random.default_rng(seed).choice(
        np.array([0, 1, 255], "uint8"), (height, width), p=odds
    )
    batches = list(polygonize(lambda box: labels[box.slices], Box(0, 0, height, width), side))
    found = [pair for shapes, indices, _ in batches for pair in zip(shapes, indices, strict=True)]
    assert len(found) == sum(ndimage.label(labels == index)[1] for index in (0, 1))
    assert all(shape.is_valid and shape.geom_type == "Polygon" for shape, _ in found)
    assert sum(shape.area for shape, _ in found) == (labels != 255).sum()
    if found:
        np.testing.assert_array_equal(features.rasterize(found, labels.shape, fill=255), labels)


def write_map(path, labels, crs, transform, names=("field", "=<池&>"), pixel_size=None):
    grid = Grid(*labels.shape, transform, crs and rasterio.CRS.from_user_input(crs))
    return write_on_grid(path, labels, grid.with_pixel_size(pixel_size), names)


def write_on_grid(path, labels, grid, names=("field", "=<池&>")):
    with ExitStack() as stack:
        draft = map_writer(stack, path, grid, ClassTable.from_names(list(names)), {})
        draft.write(grid.box, labels)
        draft.publish()
    return path


def polygons(path):
    meta, _, wkb, (names, _, areas) = pyogrio.raw.read(path, layer=0)
    return meta["crs"], shapely.from_wkb(wkb), list(names), areas


@pytest.mark.parametrize("name", ["out.gpkg", "out.geojson"])
def test_names_areas_and_filters(name, tmp_path):
    labels = (np.hypot(*np.mgrid[-50:50, -1024:200]) < 40).astype("uint8")
    disc, labels[2, 2] = labels.sum(), 1
    source = write_map(tmp_path / "map.tif", labels, **PLACE)
    crs, shapes, names, areas = polygons(vectorize(source, tmp_path / name, crs="native"))
    assert crs == "EPSG:32633" and sorted(names) == ["=<池&>", "=<池&>", "field"]
    assert sorted(areas) == [0.25, disc / 4, (labels.size - disc - 1) / 4]
    assert shapely.total_bounds(shapes).tolist() == [500_000, 5_799_950, 500_612, 5_800_000]
    _, simple, _, kept = polygons(
        vectorize(source, tmp_path / name, min_area=1, simplify=1, overwrite=True)
    )
    assert len(simple) == 2 and shapely.is_valid(simple).all()
    assert shapely.get_num_coordinates(simple).sum() < shapely.get_num_coordinates(shapes).sum() / 4
    assert min(kept) == pytest.approx(disc / 4, rel=0.08)


@pytest.mark.parametrize(
    ("crs", "transform", "area"),
    [
        ("EPSG:4326", Affine(1e-5, 0, 10, 0, -1e-5, 60), 100 * 1.114 * 0.558),
        ("EPSG:3857", Affine(2, 0, 0, 0, -2, 8_399_738), 100.3),
        ("EPSG:2263", Affine(1, 0, 1e6, 0, -1, 2e5), 100 * 0.3048**2),
        (None, Affine.identity(), 100),
    ],
)
def test_areas_are_square_metres(crs, transform, area, tmp_path):
    source = write_map(tmp_path / "map.tif", np.zeros((10, 10), "uint8"), crs, transform)
    found, _, _, areas = polygons(vectorize(source, tmp_path / "out.gpkg"))
    assert found == crs and areas[0] == pytest.approx(area, rel=0.005)


def test_an_empty_map_gives_an_empty_layer(tmp_path):
    source = write_map(tmp_path / "map.tif", np.full((5, 5), 255, "uint8"), **PLACE)
    assert pyogrio.read_info(vectorize(source, tmp_path / "out.gpkg"), layer=0)["features"] == 0


def blobs(shape, seed, smooth, classes=3):
    values = np.random.default_rng(seed).normal(size=(classes, *shape))
    return ndimage.gaussian_filter(values, (0, smooth, smooth)).argmax(0).astype("uint8")


@settings(max_examples=120)
@given(
    st.tuples(st.integers(1, 50), st.integers(1, 50)),
    st.integers(0, 9999),
    st.sampled_from([0, 1, 3]),
    st.integers(5, 60),
    st.sampled_from([0.6, 1.5, 4, 30]),
)
def test_simplified_polygons_tile_the_map_and_stay_near(shape, seed, smooth, side, tolerance):
    labels = blobs(shape, seed, smooth)
    exact, simple = (
        np.concatenate(
            [
                own.shapes
                for own in polygonize(lambda box: labels[box.slices], Box(0, 0, *shape), side, t)
            ]
        )
        for t in (0, tolerance)
    )
    assert len(simple) == len(exact) and shapely.is_valid(simple).all()
    assert shapely.area(simple).sum() == pytest.approx(labels.size)
    assert shapely.union_all(simple).area == pytest.approx(labels.size)
    for one, other in ((exact, simple), (simple, exact)):  # Hausdorff's distance, by an index
        corners = shapely.points(shapely.get_coordinates(one))
        borders = shapely.STRtree(shapely.boundary(other))
        assert borders.query_nearest(corners, return_distance=True)[1].max() <= tolerance + 1e-9


def test_simplifying_a_noisy_map_takes_work_in_proportion_to_its_pixels(monkeypatch):
    simplify, work = shapely.simplify, []

    def counted(lines, tolerance, preserve_topology=True):
        # To preserve topology, GEOS compares each part of a shape with each other one.
        pairs = shapely.get_num_geometries(lines) if preserve_topology else 1
        work[-1] += np.sum(shapely.get_num_coordinates(lines) * pairs)
        return simplify(lines, tolerance, preserve_topology=preserve_topology)

    monkeypatch.setattr(shapely, "simplify", counted)
    for side in (40, 120):
        work.append(0)
        list(polygonize(lambda box: blobs(box.shape, 0, 0), Box(0, 0, side, side), tolerance=2))
    assert 0 < work[1] < 1.2 * 9 * work[0]


def test_a_border_is_straightened_except_where_it_would_pass_an_island():
    labels = np.zeros((20, 60), "uint8")
    labels[10:], labels[10:16, 5:11], labels[10:12, 40:50] = 1, 0, 0
    labels[12:14, 7:9] = 2  # in the first of two bays
    batches = list(polygonize(lambda box: labels, Box(0, 0, 20, 60), tolerance=8))
    shapes = {i: shape for own in batches for shape, i in zip(*own[:2], strict=True)}
    assert shapes[2].equals(shapely.box(7, 12, 9, 14)) and len(shapes[0].interiors) == 1
    assert shapely.is_valid(list(shapes.values())).all()
    assert not any(11 < x < 60 for x, _ in shapes[1].exterior.coords)


@pytest.mark.parametrize("transform", [Affine.identity(), Affine(3, 0, 7, 0, -3, 9)])
def test_a_stated_pixel_size_gives_areas_and_lengths_in_metres(tmp_path, transform):
    labels = np.zeros((20, 30), "uint8")
    labels[:, 20:], labels[8:10, 19], labels[2:4, 2:5] = 1, 1, 1
    source = write_map(tmp_path / "map.tif", labels, None, transform, pixel_size=10)

    def areas(**options):
        return sorted(
            polygons(vectorize(source, tmp_path / "o.gpkg", overwrite=True, **options))[3]
        )

    assert areas() == areas(min_area=600) == areas(merge_below=600) == [600, 20_200, 39_200]
    assert areas(min_area=601) == [20_200, 39_200]
    assert areas(merge_below=601) == [20_200, 39_800]
    assert areas(simplify=4) == [600, 20_200, 39_200]
    assert areas(simplify=11) == [600, 20_000, 39_400]


@pytest.mark.parametrize(
    ("crs", "pixel"),
    [("EPSG:32633", 0.25), ('LOCAL_CS["site",UNIT["foot",0.3048]]', 0.25 * 0.3048**2)],
)
def test_georeferencing_goes_before_a_stated_pixel_size(tmp_path, crs, pixel):
    labels = np.zeros((4, 5), "uint8")
    source = write_map(tmp_path / "map.tif", labels, crs, PLACE["transform"], pixel_size=10)
    assert polygons(vectorize(source, tmp_path / "o.gpkg"))[3] == pytest.approx([20 * pixel])


def test_small_regions_go_to_their_largest_neighbour_and_nodata_stays(tmp_path):
    labels = np.zeros((40, 1100), "uint8")
    labels[:, 1030:], labels[10:12, 1020:1030], labels[20:23, 7:10] = 1, 2, 2
    labels[30, 30], labels[2:6, 1022:1028] = 255, 2
    source = write_map(tmp_path / "map.tif", labels, **PLACE, names="abc")
    _, _, names, areas = polygons(vectorize(source, tmp_path / "out.gpkg", merge_below=6))
    assert sorted(zip(names, areas, strict=True)) == [
        ("a", (40 * 1030 - 25) / 4),
        ("b", 700),
        ("c", 6),
    ]
    _, _, names, _ = polygons(vectorize(source, tmp_path / "some.gpkg", only="b,c"))
    assert sorted(names) == ["b", "c", "c", "c"]
    with pytest.raises(InputError, match=r"map\.tif: --only: unknown class 'd'"):
        vectorize(source, tmp_path / "none.gpkg", only=["d"])


def test_geojson_is_never_taken_for_another_crs(tmp_path):
    own = "+proj=laea +lat_0=50 +lon_0=9 +ellps=WGS84"
    source = write_map(
        tmp_path / "map.tif", np.zeros((10, 10), "uint8"), own, Affine(1, 0, -5, 0, -1, 5)
    )
    crs, shapes, _, areas = polygons(vectorize(source, tmp_path / "out.geojson"))
    assert crs == "EPSG:4326"
    assert shapes[0].centroid.coords[0] == pytest.approx((9, 50)) and areas[0] == 100
    write_map(source, np.zeros((10, 10), "uint8"), None, Affine.identity())
    crs, shapes, _, _ = polygons(vectorize(source, tmp_path / "plain.geojson"))
    assert "coordinates of an image" in crs and shapes[0].bounds == (0, -10, 10, 0)


def test_class_names_and_colours_come_with_the_files(tmp_path):
    source = write_map(tmp_path / "map.tif", np.eye(4, dtype="uint8"), **PLACE)
    rasterio.shutil.copy(source, tmp_path / "seen.vrt", driver="VRT")  # what GDAL makes of it
    seen = ElementTree.parse(tmp_path / "seen.vrt")
    assert [name.text for name in seen.iter("Category")] == ["field", "=<池&>"]
    out = vectorize(source, tmp_path / "out.gpkg")
    (style,) = pyogrio.raw.read(out, layer="layer_styles", columns=["styleQML"])[3][0]
    labels = [own.get("label") for own in ElementTree.fromstring(style).iter("category")]
    assert labels == ["field", "=<池&>"] and "201,212,74,255" in style


TOWN = np.zeros((24, 32), "uint8")
TOWN[2:6, 2:6] = TOWN[12:16, 2:6] = 1
TOWN[2:6, 12:20] = TOWN[12:16, 12:20] = 2


def areas_of(path, field="class"):
    meta, _, _, columns = pyogrio.raw.read(path, layer=0)
    found = dict(zip(meta["fields"], columns, strict=True))
    return sorted(zip(found[field], found["area"], strict=True))


@pytest.mark.parametrize("name", ["m.shp", "m.kml", "it's [1] 林.shp"])
def test_other_formats_keep_names_areas_and_places(name, tmp_path):
    source = write_map(tmp_path / "map.tif", TOWN, names=("field", "=<池&>", "007"), **PLACE)
    file, usual = vectorize(source, tmp_path / name), vectorize(source, tmp_path / "m.gpkg")
    assert areas_of(file) == areas_of(usual) and len(areas_of(file)) == 5
    info = pyogrio.read_info(file, force_total_bounds=True)
    bounds = transform_bounds(
        "EPSG:32633", info["crs"], *pyogrio.read_info(usual, 0)["total_bounds"]
    )
    assert info["total_bounds"] == pytest.approx(bounds, abs=1e-7)


def test_a_shapefile_is_replaced_whole_or_does_not_open(tmp_path, monkeypatch):
    source, out = write_map(tmp_path / "map.tif", TOWN // 2, **PLACE), tmp_path / "out/m.shp"
    out.parent.mkdir()
    out.with_suffix(".dbf").write_text("the user's table")
    with pytest.raises(InputError, match=r"m\.dbf: already exists"):
        vectorize(source, out)
    vectorize(source, out, overwrite=True).with_suffix(".qix").touch()
    plain = write_map(tmp_path / "plain.tif", TOWN // 2, None, Affine.identity())
    vectorize(plain, out, overwrite=True)
    assert sorted(file.suffix for file in out.parent.iterdir()) == [".cpg", ".dbf", ".shp", ".shx"]
    with pytest.raises(InputError, match="KML needs a place on the Earth"):
        vectorize(plain, tmp_path / "m.kml")

    def publish(draft, target):
        if target.suffix == ".prj":
            raise KeyboardInterrupt
        draft.replace(target)

    monkeypatch.setattr("rsseg_tf.vector.writing.formats.publish", publish)
    with pytest.raises(KeyboardInterrupt):
        vectorize(source, out, overwrite=True)
    assert not out.exists()


OBJECTS = ndimage.label(TOWN)[0].astype("uint8")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((TOWN == 1) * np.uint8(255), [("255", 4), ("255", 4)]),
        (OBJECTS, [("1", 4), ("2", 8), ("3", 4), ("4", 8)]),
        (TOWN, [("0", 168), ("1", 4), ("1", 4), ("2", 8), ("2", 8)]),
        (
            np.arange(400, dtype="float32").reshape(20, 20).repeat(4, 0).repeat(4, 1),
            sorted((str(value), 4) for value in range(1, 400)),
        ),
    ],
    ids=["binary", "objects", "classes", "many objects"],
)
def test_the_values_of_a_raster_without_classes_are_the_names(values, expected, tmp_path):
    assert areas_of(vectorize(write(tmp_path / "m.tif", values), tmp_path / "m.gpkg")) == expected


def test_a_grey_image_is_no_map(tmp_path):
    image = write(tmp_path / "i.tif", np.random.default_rng(0).integers(0, 99, (30, 30), "uint8"))
    with pytest.raises(InputError, match="does not name its classes"):
        vectorize(image, tmp_path / "m.gpkg")


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".shp"])
def test_a_silenced_stop_is_recorded(suffix, tmp_path):
    source, out = write(tmp_path / "m.tif", TOWN // 2 + 1), tmp_path / f"m{suffix}"
    table = ClassTable.from_names(["grass", "roof", "water"])
    with pytest.raises(InputError, match="may count from 1"):
        vectorize(source, out, classes=table)
    assert list(tmp_path.iterdir()) == [source]
    vectorize(source, out, classes=table, silence=["class-values"])
    assert b"class-values" in out.with_suffix(suffix.replace("shp", "dbf")).read_bytes()


def test_python_takes_the_classes_as_the_command_does(tmp_path):
    bare = write(tmp_path / "bare.tif", np.repeat(np.uint8([[0, 1]]), 4, 1).repeat(4, 0))
    for number, classes in enumerate(["grass,roof", ["grass", "roof"]]):
        out = vectorize(bare, tmp_path / f"{number}.geojson", classes=classes)
        found = json.loads(out.read_text())["features"]
        assert sorted(own["properties"]["class"] for own in found) == ["grass", "roof"]
