import zipfile
from contextlib import ExitStack

import numpy as np
import pyogrio
import pytest
import shapely

import rsseg_tf
from rsseg_tf import InputError, load_dataset
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import VectorLabel
from tests.labelling import decode, drafted, polygons, shares
from tests.support import moved, noise, write

NAMES = ClassTable.from_names(["ground", "roof", "pond"])


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp"])
@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_polygons_are_reprojected_and_burnt_in(name, crs, tmp_path):
    bow_tie = shapely.Polygon([(40, 10), (60, 30.2), (60, 10), (40, 30.2)])
    shapes = [
        shapely.box(4, 6, 30, 28),
        shapely.box(10, 10, 15, 15),
        bow_tie,
        None,
        shapely.Polygon(),
    ]
    path = polygons(tmp_path / name, shapes, ["roof", "pond", "pond", "roof", "roof"], crs)
    labels, _ = decode(VectorLabel(path, "kind", background="ground"), NAMES)
    expected = np.zeros((48, 35), "uint8")
    expected[6:28, 4:30], expected[10:15, 10:15] = 1, 2
    np.testing.assert_array_equal(labels[:, :35], expected)
    assert labels[20, [42, 57]].tolist() == [2, 2] and labels[12, 50] == 0
    assert decode(VectorLabel(path, "kind"), NAMES)[0][0, 0] == 255


def test_polygon_refusals(tmp_path):
    path = polygons(tmp_path / "a.gpkg", [shapely.box(4, 6, 30, 28)], ["barn"])
    for label, message in [
        (VectorLabel(path, "knd"), "did you mean 'kind'"),
        (VectorLabel(path, "kind"), r"barn \(1 features\)"),
        (VectorLabel(path), "say which class"),
        (
            VectorLabel(
                polygons(tmp_path / "far.gpkg", [shapely.box(900, 0, 910, 9)], ["roof"]), "kind"
            ),
            "overlaps",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            decode(label, NAMES)


def test_spacenet_polygons_give_its_mask(real_data):
    dataset = load_dataset(real_data / "spacenet")
    scene = dataset.scenes["atlanta"]
    with ExitStack() as stack:
        grid = ImageReader(stack, scene.image).grid
    outlines = VectorLabel(real_data / "spacenet/geotiff_labels.geojson", background="background")
    mask = decode(scene.label, dataset.table, grid)[0]
    assert set(np.unique(mask)) == {0, 1}
    np.testing.assert_array_equal(decode(outlines, dataset.table, grid)[0], mask)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson"])
def test_later_shapes_are_drawn_over_earlier_ones(name, tmp_path):
    corners = np.random.default_rng(0).integers(0, (200, 44), (400, 2))
    shapes = [shapely.box(x, y, x + 9, y + 9) for x, y in corners]
    path = polygons(tmp_path / name, shapes, ["roof", "pond"] * 200)
    expected = np.zeros((60, 220), "uint8")
    for number, (x, y) in enumerate(corners):
        expected[y : y + 9, x : x + 9] = 1 + number % 2
    labels = decode(VectorLabel(path, "kind", background="ground"), NAMES)[0]
    np.testing.assert_array_equal(labels, expected[:48, :64])


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_lines_and_points_get_their_width_in_metres(crs, tmp_path):
    shapes = [
        shapely.LineString([(-9, 10), (70, 10)]),
        shapely.Point(20, 30),
        shapely.LineString([(66, 20), (66, 40)]),  # off the image, but its ribbon is on it
    ]
    path = polygons(tmp_path / "a.geojson", shapes, ["roof", "pond", "roof"], crs)
    labels = decode(VectorLabel(path, "kind", background="ground", line_width=4), NAMES)[0]
    assert (labels[6:14] == 1).all() and (labels == 1).sum() == 8 * 64 + 2 * 20
    assert (labels == 2).sum() == pytest.approx(np.pi * 16, abs=3)
    with pytest.raises(InputError, match="--line-width"):
        decode(VectorLabel(path, "kind"), NAMES)


@pytest.mark.parametrize("kind", ["zip", "kml", "kmz", "gml", "sqlite"])
def test_whatever_gdal_opens_is_a_label(kind, tmp_path):
    image, roof = write(tmp_path / "a.tif", noise(3)), [shapely.box(4, 4, 20, 20)]
    inner = {"zip": "shp", "kmz": "kml"}.get(kind, kind)
    (tmp_path / "inner").mkdir()
    own = {"crs": "EPSG:4326", "field": "Name", "driver": "KML"} if inner == "kml" else {}
    path = polygons(tmp_path / f"inner/doc.{inner}", roof, ["roof"], **own)
    if inner != kind:
        with zipfile.ZipFile(path := tmp_path / f"labels.{kind}", "w") as archive:
            for file in (tmp_path / "inner").iterdir():
                archive.write(file, f"export/{file.name}")
            archive.writestr("__MACOSX/export/._doc.shp", "")
    assert shares(drafted(image, path, tmp_path))["roof"] == 256


def test_an_archive_beyond_the_limits_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.shp", bytes(100_000))
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.write(tmp_path / "a.zip", "a.zip")
    monkeypatch.setattr("rsseg_tf.support.limits.VECTOR_BYTES", 10_000)
    for name, message in (("a.zip", "unpacks beyond the limit"), ("b.zip", "holds another zip")):
        with pytest.raises(InputError, match=f"{name}: {message}"):
            decode(VectorLabel(tmp_path / name), NAMES)


def test_a_shapefile_that_does_not_state_its_code_page(tmp_path, capsys):
    image, names = write(tmp_path / "a.tif", noise(3)), ["建筑", "水体"]
    shapes = [shapely.box(4, 4, 20, 20), shapely.box(30, 4, 34, 8)]
    for encoding in ("utf-8", "gbk"):
        polygons(tmp_path / f"{encoding}.shp", shapes, names, encoding=encoding)
        (tmp_path / f"{encoding}.cpg").unlink()
    for file, options in (("utf-8.shp", {}), ("gbk.shp", {"encoding": "gbk"})):
        counts = shares(drafted(image, tmp_path / file, tmp_path, **options))
        assert [counts[name] for name in names] == [256, 16]
    assert "--encoding" not in capsys.readouterr().err
    with pytest.raises(InputError, match=r"gbk\.shp: .* garbled .* --encoding"):
        drafted(image, tmp_path / "gbk.shp", tmp_path)


def test_every_draft_loads(tmp_path):
    names = ["a\nb", "tab\there", "x:\xa0y", "“quoted”", "\x91\x7f", "color: #3C1098", "🌳", "null"]
    shapes = [shapely.box(4 * i, 0, 4 * i + 4, 4) for i in range(len(names))]
    path = polygons(tmp_path / "a.gpkg", shapes, names)
    counts = shares(drafted(write(tmp_path / "a.tif", noise(1)), path, tmp_path))
    assert list(counts.values())[1:-1] == [16] * len(names) and "🌳" in counts


def test_a_tile_without_objects_is_background_if_another_has_some(tmp_path):
    for number in range(3):
        write(tmp_path / f"images/{number}.tif", noise(1), place=moved(64 * number))
    path = polygons(tmp_path / "a.gpkg", [shapely.box(70, 4, 86, 20)], ["roof"])
    report = drafted(tmp_path / "images", path, tmp_path)
    assert [shares(report, name)["background"] for name in "012"] == [3072, 2816, 3072]
    polygons(path, [shapely.box(900, 4, 916, 20)], ["roof"])
    assert all("overlaps the image" in p for p in rsseg_tf.inspect(report.dataset.path).problems)
    assert len(rsseg_tf.inspect(report.dataset.path).problems) == 3
    with pytest.raises(InputError, match=r"a\.gpkg: no shape"):
        rsseg_tf.init(tmp_path / "images", path, tmp_path / "other.yaml")


def test_shapes_that_qgis_drew_on_a_plain_picture(tmp_path):
    wkb = shapely.to_wkb([shapely.box(4, -20, 20, -4)])
    pyogrio.raw.write(tmp_path / "a.gpkg", wkb, [], [], crs="EPSG:4326", geometry_type="Polygon")
    label = VectorLabel(tmp_path / "a.gpkg", burn="roof", background="ground")
    labels = decode(label, NAMES, Grid(48, 64))[0]
    assert labels[4:20, 4:20].all() and labels.sum() == 256


def test_the_polygons_of_a_collection_count(tmp_path):
    placemark = shapely.GeometryCollection([shapely.Point(40, 40), shapely.box(4, 4, 20, 20)])
    label = VectorLabel(
        polygons(tmp_path / "a.gpkg", [placemark], ["roof"]), "kind", None, "ground"
    )
    assert decode(label, NAMES)[0].sum() == 256


def test_one_geopackage_may_hold_the_labels_and_their_area(tmp_path):
    path = polygons(tmp_path / "a.gpkg", [shapely.box(4, 4, 20, 20)], ["roof"], layer="drawn")
    polygons(path, [shapely.box(0, 0, 32, 48)], ["x"], field="note", layer="aoi")
    counts = shares(drafted(write(tmp_path / "a.tif", noise(1)), path, tmp_path, area=path))
    assert counts == {"background": 1280, "roof": 256, "ignored": 1536}


def test_shapes_in_degrees_do_not_fit_a_picture_without_coordinates(tmp_path):
    path = polygons(tmp_path / "a.geojson", [shapely.box(4, 4, 20, 20)], ["roof"], "EPSG:4326")
    with pytest.raises(InputError, match="which has no CRS"):
        decode(VectorLabel(path, "kind"), NAMES, Grid(64, 64))
