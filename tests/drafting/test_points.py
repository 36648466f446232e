"""Points that are counted, from files as other libraries write them to what training reads."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from PIL import Image, ImageOps
from rasterio import warp

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.datasets.slicing import slice_tiles
from rsseg_tf.datasets.view import View
from rsseg_tf.support.findings.finding import Stop
from tests.support import moved, write, write_dataset

UTM, SHAPE = "EPSG:32633", (96, 128)


def strewn(seed=0, count=20, shape=SHAPE):
    return np.random.default_rng(seed).uniform(3, np.array(shape[::-1]) - 3, (count, 2)).round(2)


XY = strewn()


def picture(xy=XY, shape=SHAPE, seed=0):
    """Synthetic: a dark crown at each point, on bright noise."""
    image = np.random.default_rng(seed).integers(150, 190, (3, *shape), "uint8")
    for x, y in np.asarray(xy, int):
        image[:, max(0, y - 2) : y + 3, max(0, x - 2) : x + 3] -= np.uint8([[[60]], [[20]], [[70]]])
    return image


def ground(xy, crs=UTM, left=0):
    x, y = 500_000 + (np.asarray(xy)[:, 0] + left) / 2, 5_800_000 - np.asarray(xy)[:, 1] / 2
    return np.column_stack(warp.transform(UTM, crs, x, y))


def shapes(path, geometries, crs=UTM, layer=None, **fields):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    kinds = {own.geom_type + " Z" * own.has_z for own in geometries}
    pyogrio.raw.write(
        path, shapely.to_wkb(geometries), [np.array(own, object) for own in fields.values()],
        list(fields), geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown", crs=crs,
        layer=layer, driver="KML" if path.endswith(".kml") else None,
    )  # fmt: skip
    return path


def points(path, xy=XY, crs=UTM, left=0, **more):
    return shapes(path, shapely.points(ground(xy, crs, left)), crs, **more)


def table(path, xy, names=("x", "y"), **more):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    pd.DataFrame(np.reshape(xy, (-1, 2)), columns=list(names)).assign(**more).to_csv(
        path, index=False
    )
    return path


def text(path, content):
    Path(path).write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def drafted(images, labels, **options):
    options = {"objects": True, "overwrite": True} | options
    return rsseg_tf.load_dataset(rsseg_tf.init(images, labels, "draft.yaml", **options))


def read(dataset, image="a"):
    """Return the points of each class on an image, and its labels."""
    scene = next(own for own in dataset.scenes.values() if own.image[0].stem == image)
    with open_scene(scene) as reader:
        xy, indices = reader.points(dataset.table)
        labels = reader.labels(dataset.table).read(reader.grid.box)
    names = dataset.table.names
    return {names[i]: xy[indices == i] for i in dataset.table.point_indices}, labels


def images_of(dataset):
    return sorted({scene.image[0].stem for scene in dataset.scenes.values()})


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.tif", picture())


def chips(folder="images", plain=False, names="abc"):
    """Write adjoining images, and return the points of each."""
    each = {name: strewn(seed) for seed, name in enumerate(names)}
    for seed, (name, xy) in enumerate(each.items()):
        how = {"place": None, "driver": "PNG"} if plain else {"place": moved(128 * seed)}
        write(Path(folder) / f"{name}.{'png' if plain else 'tif'}", picture(xy, seed=seed), **how)
    return each


def workbook():
    lon, lat = ground(XY, "EPSG:4326").T
    pyogrio.raw.write("palms.xlsx", None, [lat, lon], ["Latitude", "Longitude"], driver="XLSX")
    return "palms.xlsx"


def labelme(xy=XY, label="palms"):
    return [{"label": label, "shape_type": "point", "points": [own]} for own in xy.tolist()]


def cvat():
    listed = ";".join(f"{x},{y}" for x, y in XY)
    image = f'<image name="a.tif" width="128" height="96"><points label="palms" points="{listed}"/>'
    return text("cvat.xml", f"<annotations>{image}</image></annotations>")


def via():
    regions = [
        {
            "shape_attributes": {"name": "point", "cx": x, "cy": y},
            "region_attributes": {"a": "palms"},
        }
        for x, y in XY.tolist()
    ]
    return text("via.json", {"a": {"filename": "a.tif", "regions": regions}})


FILES = {
    "GeoJSON in degrees": lambda: points("palms.geojson", crs="EPSG:4326"),
    "GeoPackage in another CRS": lambda: points("palms_2020.gpkg", crs="EPSG:3857"),
    "Shapefile with z": lambda: shapes("palms.shp", shapely.points(np.c_[ground(XY), XY[:, 0]])),
    "KML": lambda: points("palms.kml", crs="EPSG:4326", Name=[f"Palm {n}" for n in range(20)]),
    "multipoint": lambda: shapes("palms.gpkg", [shapely.multipoints(ground(XY))]),
    "CSV in metres": lambda: table("palms.csv", ground(XY), species=["date", "fan"] * 10),
    "CSV with numbers as labels": lambda: table("palms.csv", ground(XY), label=range(20)),
    "CSV in degrees": lambda: table("palms.csv", ground(XY, "EPSG:4326"), ("lon", "lat")),
    "CSV with swapped degrees": lambda: table("palms.csv", ground(XY, "EPSG:4326"), ("lat", "lon")),
    "CSV in pixels": lambda: table("palms.csv", XY),
    "CSV of rows and columns": lambda: table("palms.csv", XY[:, ::-1], ("row", "col")),
    "GeoJSON in pixels": lambda: shapes("palms.geojson", shapely.points(XY), "EPSG:4326"),
    "duplicates": lambda: points("palms.gpkg", np.r_[XY, XY[:5]]),
    "beyond the image": lambda: points("palms.gpkg", np.r_[XY, XY + 128]),
    "workbook": workbook,
    "LabelMe": lambda: text("a.json", {"imagePath": "a.tif", "shapes": labelme()}),
    "CVAT": cvat,
    "VIA": via,
}


@pytest.mark.parametrize("kind", FILES)
def test_points_are_read_where_they_were_put_and_cover_no_pixel(kind):
    found, labels = read(drafted("a.tif", FILES[kind]()))
    assert list(found) == ["palms"]
    np.testing.assert_allclose(found["palms"], XY, atol=0.03)
    assert not labels.any()


def test_whole_numbers_name_the_centres_of_pixels():
    found, _ = read(drafted("a.tif", table("a.csv", XY.astype(int))))
    np.testing.assert_allclose(found["object"], np.floor(XY) + 0.5)


def test_pixels_that_span_the_image_as_degrees_are_still_pixels():
    xy = strewn(shape=(85, 128))
    found, _ = read(drafted("a.tif", shapes("a.geojson", shapely.points(xy), "EPSG:4326")))
    np.testing.assert_allclose(found["object"], xy)


def test_points_follow_a_resampled_view():
    dataset = drafted("a.tif", points("palms.gpkg"))
    with open_scene(next(iter(dataset.scenes.values())), View(pixel_size=1.0)) as reader:
        np.testing.assert_allclose(reader.points(dataset.table).xy, XY / 2, atol=1e-5)


@pytest.mark.parametrize(("code", "way"), [(6, "displayed"), (3, "displayed"), (3, "stored")])
def test_a_turned_photograph(code, way):
    exif = Image.Exif()
    exif[0x0112] = code
    Image.fromarray(np.moveaxis(picture(), 0, -1)).save("b.jpg", exif=exif, quality=95)
    numbers = np.zeros(SHAPE, "uint8")
    numbers[tuple(XY.astype(int).T[::-1])] = range(1, 21)
    marks = Image.fromarray(numbers)
    marks.getexif()[0x0112] = code if way == "displayed" else 1
    shown = np.array(ImageOps.exif_transpose(marks))
    drawn = [np.argwhere(shown == number)[0, ::-1] for number in range(1, 21)]
    found, _ = read(drafted("b.jpg", table("b.csv", drawn)), "b")
    np.testing.assert_allclose(found["object"], np.floor(XY) + 0.5)


@pytest.mark.parametrize("empty", ["", "x,y\n"])
def test_an_empty_file_is_no_object_and_a_missing_one_is_unknown(empty, capsys):
    each = chips(plain=True)
    table("cows/a.csv", each["a"])
    write(Path("images/b.png"), picture([], seed=1), place=None, driver="PNG")
    write(Path("images/c.png"), picture([], seed=2), place=None, driver="PNG")
    text("cows/b.csv", empty)
    dataset = drafted("images", "cows")
    assert images_of(dataset) == ["a", "b"]
    assert "c.png. If they have no object, pass --missing-is-empty" in capsys.readouterr().err
    dataset = drafted("images", "cows", missing_is_empty=True)
    assert [len(read(dataset, name)[0]["cows"]) for name in "abc"] == [20, 0, 0]
    assert not read(dataset, "c")[1].any()


def test_a_pattern_leaves_out_an_image_without_a_file_unless_it_says_otherwise(tmp_path, capsys):
    points("points/a.geojson", chips()["a"])

    def loaded(label):
        content = {
            "classes": ["ground", {"name": "tree", "points": True}],
            "scenes": [{"image": "images/{id}.tif", "label": label}],
            "splits": {"train": ["a", "b"], "val": ["c"]},
        }
        return rsseg_tf.load_dataset(write_dataset(tmp_path, bands=list("rgb"), **content))

    dataset = loaded("points/{id}.geojson")
    assert dataset.splits == {"train": ("a",), "val": ()}
    assert "`missing_is_empty: true`" in capsys.readouterr().err
    assert len(read(dataset)[0]["tree"]) == 20
    assert not read(dataset)[1].any()
    dataset = loaded({"path": "points/{id}.geojson", "missing_is_empty": True})
    assert len(read(dataset, "b")[0]["tree"]) == 0
    with pytest.raises(InputError, match="no image has a file"):
        loaded({"path": "pionts/{id}.geojson", "missing_is_empty": True})


def test_one_table_in_pixels_must_name_its_images():
    each = chips(plain=True)
    xy = np.concatenate(list(each.values()))
    names = np.repeat([f"C:\\survey\\{name}.png" for name in each], 20)
    dataset = drafted("images", table("all.csv", xy, file=names, label=["cow", "sheep"] * 30))
    for name, own in each.items():
        found, _ = read(dataset, name)
        np.testing.assert_allclose(found["cow"], own[::2])
        np.testing.assert_allclose(found["sheep"], own[1::2])
    with pytest.raises(InputError, match="add a column `image`"):
        drafted("images", table("all.csv", xy))


def test_a_point_on_the_edge_between_two_images_is_on_one():
    each = chips()
    xy = np.concatenate([own + np.array([128 * n, 0]) for n, own in enumerate(each.values())])
    dataset = drafted("images", points("trees.gpkg", np.r_[xy, [(128, 50)]]))
    assert [len(read(dataset, name)[0]["trees"]) for name in each] == [20, 21, 20]


def test_a_folder_for_each_class_and_the_same_points_in_two_formats():
    for n, (name, xy) in enumerate(chips().items()):
        points(f"labels/cars/{name}.geojson", xy[:12], left=128 * n)
        table(f"labels/cars/{name}.csv", xy[:12].astype(int))
        if name != "c":
            table(f"labels/vans/{name}.csv", xy[12:])
    dataset = drafted("images", "labels")
    assert images_of(dataset) == ["a", "b"]
    assert {name: len(xy) for name, xy in read(dataset, "b")[0].items()} == {"cars": 12, "vans": 8}


ROOFS = [shapely.box(*ground([(x, 40), (x + 20, 10)]).ravel()) for x in (5, 100)]
ROOFS += [shapely.box(*ground([(x, 90), (x + 20, 60)]).ravel()) for x in (5, 100)]


def roof_mask(path):
    mask = np.zeros(SHAPE, "uint8")
    mask[np.ix_(np.r_[10:40, 60:90], np.r_[5:25, 100:120])] = 255
    write(Path(path), mask)


BESIDE = {
    "by a field": lambda both: shapes("l/a.gpkg", both, kind=["roof"] * 4 + ["tree"] * 20),
    "by geometry": lambda both: shapes("l/a.geojson", both),
    "layers": lambda _: (shapes("l/a.gpkg", ROOFS, layer="roof"), points("l/a.gpkg", layer="tree")),
    "files": lambda _: (shapes("l/roofs.shp", ROOFS), table("l/trees.csv", ground(XY))),
    "a mask": lambda _: (roof_mask("l/a_mask.tif"), points("l/a_trees.geojson")),
}


@pytest.mark.parametrize("way", BESIDE)
def test_points_beside_a_class_of_area(way):
    BESIDE[way]([*ROOFS, *shapely.points(ground(XY))])
    dataset = drafted("a.tif", "l")
    found, labels = read(dataset)
    np.testing.assert_allclose(*found.values(), XY, atol=1e-5)
    assert np.bincount(labels.ravel(), minlength=3)[dataset.table.area_indices].tolist() == [
        96 * 128 - 2400,
        2400,
    ]


def test_points_that_miss_the_image_are_refused_beside_polygons_too():
    shapes("l/roofs.shp", ROOFS)
    points("l/trees.gpkg", XY + 500)
    with pytest.raises(InputError, match=r"trees\.gpkg: no shape"):
        drafted("a.tif", "l")


def test_ground_around_a_point_without_a_class_is_ignored():
    found, labels = read(drafted("a.tif", points("p.gpkg", kind=["a", "b"] * 9 + ["a", None])))
    assert [len(xy) for xy in found.values()] == [10, 9]
    x, y = XY[-1].astype(int)
    assert labels[y, x] == 255
    assert 0 < (labels == 255).sum() < 17**2


def test_points_are_counted_only_where_that_is_asked_for(tmp_path):
    with pytest.raises(InputError, match="--objects"):
        drafted("a.tif", points("palms.gpkg"), objects=False)
    discs = drafted("a.tif", "palms.gpkg", line_width=2)
    assert (discs.table.point_indices, discs.table.object_indices) == ([], [1])
    assert read(discs)[1].sum() == pytest.approx(20 * np.pi * 2**2, rel=0.1)

    def problems(key, label):
        classes, scene = ["ground", {"name": "palm", key: True}], {"image": "a.tif", "label": label}
        file = write_dataset(tmp_path, bands=list("rgb"), classes=classes, scenes=[scene])
        return "\n".join(rsseg_tf.inspect(file).problems)

    label = {"path": "palms.gpkg", "background": "ground"}
    assert "write `points: true` in place of `objects: true`" in problems("objects", label)
    write(tmp_path / "mask.tif", np.eye(*SHAPE, dtype="uint8"))
    assert "has pixels of palm" in problems("points", "mask.tif")


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (lambda: table("a.csv", XY[:, ::-1]), "points-off-image|shifted-labels"),
        (lambda: table("a.csv", np.c_[XY[:, 0], 96 - XY[:, 1]]), "counted from the bottom"),
        (lambda: points("a.gpkg", XY + 500), "no shape .* overlaps"),
        (
            lambda: shapes(
                "a.geojson", shapely.points(ground(XY, "EPSG:4326")[:, ::-1]), "EPSG:4326"
            ),
            "swapped",
        ),
    ],
)
def test_misplaced_points_stop(file, message):
    with pytest.raises(InputError, match=message):
        drafted("a.tif", file())
    assert not Path("draft.yaml").exists()


def test_points_in_a_corner_stop_unless_the_rest_is_empty_or_outside_the_area():
    everywhere = strewn(count=1500, shape=(900, 900))
    corner = everywhere[(everywhere < 220).all(1)]
    write(Path("a.tif"), picture(everywhere, (900, 900)))
    with pytest.raises(Stop, match="partial-labels"):
        drafted("a.tif", points("trees.gpkg", corner))
    drafted("a.tif", "trees.gpkg", area=ground([(0, 220), (220, 0)]).ravel().tolist())
    write(Path("a.tif"), picture(corner, (900, 900)))
    dataset = drafted("a.tif", "trees.gpkg")
    counts = rsseg_tf.inspect(dataset).point_counts
    shares = [counts[f"a_{name}"][1] / len(corner) for name in ("train", "val", "test")]
    assert sum(shares) == pytest.approx(1)
    assert shares[1:] == pytest.approx([0.15, 0.15], abs=0.08)


def test_inspect_and_slice_keep_the_points(tmp_path):
    classes = ["ground", {"name": "palm", "points": True}]
    scene = {"image": "a.tif", "label": points("palms.gpkg")}
    file = write_dataset(tmp_path, bands=list("rgb"), classes=classes, scenes=[scene])
    report = rsseg_tf.inspect(file)
    assert not report.problems
    assert report.as_data()["points"] == {"palm": 20}
    assert "20 (65.1 per ha)" in report.summary()  # on 64 x 48 m
    for _ in range(2):
        tiles = rsseg_tf.load_dataset(slice_tiles(file, "tiles", tile=32, overwrite=True))
    corners = {i: np.array(i.split("_")[:0:-1], int) for i in tiles.scenes}
    found = np.concatenate([read(tiles, i)[0]["palm"] + corner for i, corner in corners.items()])
    np.testing.assert_allclose(np.sort(found, 0), np.sort(XY, 0), atol=1e-5)


def test_a_class_of_points_that_training_lacks_stops(tmp_path):
    points("points/c.geojson", chips()["c"], left=256)
    label = {"path": "points/{id}.geojson", "missing_is_empty": True}
    file = write_dataset(
        tmp_path, bands=list("rgb"), classes=["ground", {"name": "tree", "points": True}],
        scenes=[{"image": "images/{id}.tif", "label": label}],
        splits={"train": ["a"], "val": ["c"]},
    )  # fmt: skip
    assert "absent-class" in [own.code for own in rsseg_tf.inspect(file).stops]


def test_a_list_of_the_images_places_is_no_label():
    for n, name in enumerate(chips()):
        write(Path(f"labels/{name}.tif"), np.tri(*SHAPE, dtype="uint8"), place=moved(128 * n))
    table("labels/places.csv", ground([(64, 48), (192, 48), (320, 48)]), image=list("abc"))
    assert drafted("images", "labels").table.point_indices == []


def test_a_table_that_cannot_be_read_is_not_taken_for_an_empty_image():
    each = chips()
    table("cows/a.csv", each["a"])
    text("cows/b.csv", "12,30\n40,8\n")
    with pytest.raises(InputError, match=r"b\.csv: no row names the columns"):
        drafted("images", "cows", missing_is_empty=True)
