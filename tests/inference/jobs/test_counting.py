"""From clicked points to counted ones, on a synthetic orchard with sheds between its trees."""

import json
import shutil

import numpy as np
import onnx
import pyogrio
import pytest
import rasterio
import shapely
from rasterio import features
from scipy.spatial import KDTree

import rsseg_tf
from rsseg_tf.saved.files import read_metadata
from tests.support import PLACE, TINY, moved, read, write, write_dataset

SIDE = 160
SETTINGS = TINY | {"steps": 300, "predict": {"window": 96, "margin": 16}}


def write_orchard(folder, name, seed):
    """Crowns of 9 px that nearly touch, and three sheds."""
    rng, place = np.random.default_rng(seed), moved(1000 * seed)
    sheds = [
        shapely.box(x, y, x + 22, y + 18)
        for x, y in rng.integers(5, 25, (3, 2)) + 52 * np.arange(3)[:, None]
    ]
    xy = np.mgrid[8:SIDE:12, 8:SIDE:12].reshape(2, -1).T + rng.uniform(-1.5, 1.5, (13 * 13, 2))
    xy = xy[
        (rng.random(len(xy)) < 0.6)
        & (shapely.distance(shapely.points(xy), shapely.union_all(sheds)) > 5)
    ]
    distance = KDTree(xy).query(np.stack(np.mgrid[:SIDE, :SIDE][::-1], -1) + 0.5)[0]
    grey = np.where(
        features.rasterize(sheds, (SIDE, SIDE)),
        220,
        np.where(distance < 4.5, 30 + 10 * distance, 130),
    )
    write(folder / f"{name}.tif", rng.normal(grey, 6, (3, SIDE, SIDE)).astype("uint8"), place=place)
    for kind, shapes in (("Point", shapely.points(xy)), ("Polygon", sheds)):
        shapes = shapely.transform(
            shapes, lambda own: np.column_stack(place["transform"] @ tuple(own.T))
        )
        options = {"geometry_type": kind, "crs": PLACE["crs"]}
        pyogrio.raw.write(folder / f"{name}-{kind}.gpkg", shapely.to_wkb(shapes), [], [], **options)


def dataset_of(folder, with_sheds):
    labels = [{"path": "../{id}-Point.gpkg", "burn": "tree", "background": "soil"}]
    classes = ["soil", {"name": "tree", "points": True}]
    if with_sheds:
        labels.append({"path": "../{id}-Polygon.gpkg", "burn": "shed"})
        classes.append({"name": "shed", "objects": True})
    folder.mkdir()
    return write_dataset(
        folder,
        bands=["red", "green", "blue"],
        classes=classes,
        scenes=[{"image": "../{id}.tif", "label": labels}],
        splits={"train": ["a", "b"], "val": ["c"], "test": ["d"]},
    )


@pytest.fixture(scope="module")
def orchard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orchard")
    for seed, name in enumerate("abcd"):
        write_orchard(folder, name, seed)
    file = dataset_of(folder / "both", True)
    rsseg_tf.train(file, "scratch", folder / "run", overrides=SETTINGS)
    return folder


def points_in(path, layer=None):
    meta, _, wkb, columns = pyogrio.raw.read(path, layer=layer)
    xy = shapely.get_coordinates(shapely.from_wkb(wkb))
    return xy, dict(zip(meta["fields"], columns, strict=True))


def counted(run, images, out, **options):
    maps = out / "map.tif" if options.get("mosaic") else out
    rsseg_tf.predict(run, images, maps, objects=out / "o.gpkg", **options)
    return points_in(out / "o.gpkg", "o_points")


def is_one_to_one(first, second, within):
    distances, nearest = KDTree(first).query(second)
    return len(first) == len(second) == len(set(nearest)) and distances.max() <= within


def test_each_tree_gets_a_point_beside_the_outlined_sheds(orchard, tmp_path):
    xy, fields = counted(orchard / "run", orchard / "d.tif", tmp_path)
    true = points_in(orchard / "d-Point.gpkg")[0]
    assert len(xy) == pytest.approx(len(true), abs=1) and KDTree(true).query(xy)[0].max() < 1
    assert list(fields) == ["class", "class_index", "confidence", "scene"]
    assert set(zip(fields["class"], fields["class_index"], fields["scene"], strict=True)) == {
        ("tree", 1, "d")
    }
    assert list(points_in(tmp_path / "o.gpkg", "o")[1]["class"]) == ["shed"] * 3
    assert set(np.unique(read(tmp_path / "d.tif"))) == {0, 2}


def test_the_threshold_is_chosen_on_validation_and_stored(orchard, tmp_path):
    least = read_metadata(orchard / "run/model.keras").min_confidence["tree"]
    xy, fields = counted(orchard / "run", orchard / "c.tif", tmp_path)
    assert len(xy) == len(points_in(orchard / "c-Point.gpkg")[0])
    assert fields["confidence"].min() >= least
    middle = float(np.median(fields["confidence"])) + 0.0005
    fewer = counted(orchard / "run", orchard / "c.tif", tmp_path / "m", min_confidence=middle)[0]
    assert len(fewer) == (fields["confidence"] > middle).sum()
    assert "val_point_f1" in (orchard / "run/history.csv").read_text()
    assert json.loads((orchard / "run/run.json").read_text())["val_mean_iou"] is None


def test_tiles_give_the_points_of_the_whole_image(orchard, tmp_path):
    pixels = read(orchard / "d.tif")
    for top, bottom in ((0, 68), (68, SIDE)):  # both cuts run through a row of trees
        for left, right in ((0, 92), (92, SIDE)):
            tile = pixels[:, top:bottom, left:right]
            write(tmp_path / f"tiles/{top}-{left}.tif", tile, place=moved(3000 + left, top))
    whole = counted(orchard / "run", orchard / "d.tif", tmp_path / "whole")[0]
    mosaic = counted(orchard / "run", tmp_path / "tiles", tmp_path / "mosaic", mosaic=True)[0]
    assert is_one_to_one(whole, mosaic, 1e-5)
    assert is_one_to_one(
        whole, counted(orchard / "run", tmp_path / "tiles", tmp_path / "each")[0], 1e-5
    )


def test_a_finer_image_and_tensorflow_give_the_same_trees(orchard, tmp_path):
    with rasterio.open(orchard / "d.tif") as raster:
        fine = raster.read().repeat(2, 1).repeat(2, 2)
    write(tmp_path / "fine.tif", fine, place=moved(3000, zoom=0.5))
    whole = counted(orchard / "run", orchard / "d.tif", tmp_path / "whole", min_confidence=0.4)[0]
    other = {"engine": "tensorflow", "min_confidence": 0.4}
    assert is_one_to_one(
        whole, counted(orchard / "run", tmp_path / "fine.tif", tmp_path / "f", **other)[0], 0.3
    )


def test_tiles_of_points_train_a_model_of_ones_own(orchard, tmp_path):
    file = dataset_of(orchard / "trees", False)
    tiles = rsseg_tf.tiles(file, "scratch", overrides=TINY | {"augment.scale": [1, 1]})
    images, labels = next(tiles.as_numpy_iterator())
    assert labels.shape == (4, 32, 32, 2) and not labels[..., 0].any()
    assert images[labels[..., 1] > 200].mean() < images.mean() - 1  # under the dark crowns
    heat = np.clip(labels[..., 1] / 255, 1e-6, 1 - 1e-6)
    right = np.stack([0 * heat, np.log(heat / (1 - heat))], -1).astype("f4")
    loss = tiles.loss()
    assert loss(labels, right) < min(loss(labels, right + shift) for shift in (-0.5, 0.5))


def test_an_exported_model_counts_the_same(orchard, tmp_path):
    model = rsseg_tf.export(orchard / "run", tmp_path / "m.onnx")
    assert [own.name for own in onnx.load(model).graph.output] == ["logits", "rims", "heat"]
    whole = counted(orchard / "run", orchard / "d.tif", tmp_path / "run")[0]
    assert is_one_to_one(whole, counted(model, orchard / "d.tif", tmp_path / "onnx")[0], 0.01)


@pytest.mark.slow
def test_a_student_and_a_self_trained_model_count_too(orchard, tmp_path):
    file, image = orchard / "both/dataset.yaml", orchard / "d.tif"
    shutil.copytree(orchard / "run", run := tmp_path / "run")
    rsseg_tf.train(file, "scratch", run, overrides=SETTINGS, unlabelled=image)
    assert json.loads((run / "run.json").read_text())["self_training"]["after"] > 0.9
    small = {"model": "compact_unet", "pretrained": None, "model_options": TINY["model_options"]}
    images = [orchard / f"{name}.tif" for name in "abc"]
    student = rsseg_tf.distil(run, images, tmp_path / "student", steps=300, overrides=small)
    true = points_in(orchard / "d-Point.gpkg")[0]
    for model in (run, student):
        xy = counted(model, image, tmp_path / f"{model.name}-maps")[0]
        assert len(xy) == pytest.approx(len(true), abs=3) and KDTree(true).query(xy)[0].max() < 1.5
